"""Store an app in the cluster, in place of its earlier version, and print the URLs of its web endpoints."""

from __future__ import annotations

import argparse
import sys
from typing import TextIO

from scaler._apps import web
from scaler._apps.app import App
from scaler._commands import loading
from scaler._commands.console import connect
from scaler._errors import ScalerError
from scaler._state.clusters import client_for
from scaler._state.operations import perform


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    loading.add_reference(parser, "the app")
    parser.add_argument("--name", help="to deploy it as (default: the app's own, else the file's)")
    options = parser.parse_args(arguments)
    app = loading.whole_app(options)
    try:
        app.deploy(name=options.name or app._label, client=connect(options, quietly=False))
    except ScalerError:
        raise
    except Exception as error:
        raise ScalerError(f"nothing was deployed: {type(error).__name__}: {error}") from None
    print(f"Deployed {app.app_id}: {', '.join(app._definitions) or 'no functions'}")
    show_endpoints(app, sys.stdout)


def show_endpoints(app: App, file: TextIO) -> None:
    client = client_for(app._binding and app._binding.client)
    for name, definition in app._definitions.items():
        for member in definition.interface.members:
            if url := perform(web.url(client, f"{app.app_id}/{name}", definition.interface, member, {})):
                print(f"  {name}{member and '.'}{member}: {url}", file=file, flush=True)
