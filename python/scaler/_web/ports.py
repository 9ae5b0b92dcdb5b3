"""Where a server that binds its own port really listens."""

from __future__ import annotations

import errno
import socket

from scaler import _native

_actual: dict[int, int] = {}


def claim(declared: list[int]) -> None:
    """Gives this process and its descendants ports of their own in place of these."""
    try:
        actual = _native.redirect_ports(declared)
    except OSError as error:
        actual = declared
        if taken := next(filter(is_listening, declared), None):
            raise OSError(
                errno.EADDRINUSE,
                f"port {taken} is in use, and this machine cannot give a container a port of its own ({error}); run "
                f"one container on each machine, or use Linux 5.7 or later with seccomp",
            ) from None
    _actual.update(zip(declared, actual, strict=True))


def actual_port(declared: int) -> int:
    return _actual[declared]


def is_listening(port: int) -> bool:
    for host in ("127.0.0.1", "::1"):
        try:
            with socket.create_connection((host, port), timeout=1) as probe:
                # Dialling an unused port often enough ends with the kernel connecting the socket to itself.
                return bool(probe.getsockname() != probe.getpeername())
        except OSError:
            continue
    return False
