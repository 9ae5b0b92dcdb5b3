"""Run an app until Ctrl-C, and load it again whenever one of its files changes."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import tempfile
import time

from scaler._apps import deployment
from scaler._apps.following import Follower
from scaler._apps.owner import Binding
from scaler._client import Client
from scaler._commands import loading
from scaler._commands.console import connect
from scaler._commands.deploy import show_endpoints
from scaler._errors import ScalerError
from scaler._serialization import bundles

_POLL_SECONDS = 0.2


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    loading.add_reference(parser, "the app")
    options = parser.parse_args(arguments)
    client, key = connect(options, quietly=False), f"{loading.whole_app(options)._label}@dev"
    last_log, sources, seen = _publish(options, client, key)
    # A cached compilation can miss an edit made within the same second, so none is to be found.
    sys.dont_write_bytecode, sys.pycache_prefix = True, os.path.join(tempfile.gettempdir(), os.urandom(16).hex())
    with Follower(client, key, last_log), contextlib.suppress(KeyboardInterrupt):
        try:
            while client._connection.is_open:
                time.sleep(_POLL_SECONDS)
                if seen == (now := _versions(sources)):
                    continue
                seen = now
                for name in sources:
                    sys.modules.pop(name, None)
                try:
                    _, sources, latest = _publish(options, client, key)
                    seen = latest | {path: version for path, version in seen.items() if path in latest}
                except Exception as error:
                    print(f"error: {error}\nThe last version goes on serving.", file=sys.stderr, flush=True)
            raise ScalerError("the cluster has been shut down")
        finally:
            with contextlib.suppress(ScalerError):
                deployment.stop(client, key)


def _publish(options: argparse.Namespace, client: Client, key: str) -> tuple[int, dict[str, str], dict[str, object]]:
    """Returns the last row of the log, the path of each local module, and the version of each path."""
    app = loading.whole_app(options)
    with app._bound(Binding(key, client)) as package:
        sources = {name: source.path for name, source in bundles.unpack(package.modules).sources.items()}
        versions = _versions(sources)
        package.try_out(app._label, enters=deployment.exists(client, key))
        last_log = package.store(key, "running")
        deployment.wait_for_new_version(client, key, list(app._definitions.values()))
        print(f"Serving {key}: {', '.join(app._definitions)}", flush=True)
        show_endpoints(app, sys.stdout)
    return last_log, sources, versions


def _versions(sources: dict[str, str]) -> dict[str, object]:
    versions: dict[str, object] = {}
    for path in sources.values():
        with contextlib.suppress(OSError):
            if path.endswith(".py"):
                versions[path] = (status := os.stat(path)).st_mtime_ns, status.st_size
    return versions
