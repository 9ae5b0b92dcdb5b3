"""Small things that programs written for OpenGRIS Scaler import from it."""

from __future__ import annotations

import logging
import logging.config
import os
import socket
import sys
from collections.abc import Iterable

from scaler import _native


def get_available_tcp_port(hostname: str = "127.0.0.1") -> int:
    """A port that is free at this moment."""
    with socket.socket(socket.AF_INET6 if ":" in hostname else socket.AF_INET) as probe:
        probe.bind((hostname, 0))
        return int(probe.getsockname()[1])


def setup_logger(
    log_paths: Iterable[str] = ("/dev/stdout",),
    logging_config_file: str | None = None,
    logging_level: str = "INFO",
    process_name: str = "scaler",
) -> None:
    """Sends this process's `logging` to the paths, or configures it from a `fileConfig` file."""
    if logging_config_file is not None:
        logging.config.fileConfig(logging_config_file, disable_existing_loggers=False)
        return
    handlers = [_handler(path) for path in ([log_paths] if isinstance(log_paths, str) else log_paths)]
    layout = f"%(asctime)s %(levelname)s {process_name.replace('%', '%%')}: %(message)s"
    logging.basicConfig(level=logging_level.upper(), format=layout, handlers=handlers, force=True)


def _handler(path: str) -> logging.Handler:
    if path in ("-", "/dev/stdout", "/dev/stderr"):
        return logging.StreamHandler(sys.stderr if path == "/dev/stderr" else sys.stdout)
    os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
    return logging.FileHandler(path, encoding="utf-8")


class Processor:
    """The worker process that is running the current task."""

    @staticmethod
    def get_current_processor() -> Processor | None:
        """None outside a task."""
        return None if _native.lineage() is None else Processor()
