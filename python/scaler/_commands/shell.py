"""Open a shell on this machine, with a function's image, secrets and volumes."""

from __future__ import annotations

import argparse
import os
import shutil
import signal
import subprocess
import sys

from scaler._commands import loading
from scaler._commands.console import connect
from scaler._environment import prepare
from scaler._errors import InvalidError
from scaler._state.clusters import client_for


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    loading.add_reference(parser, "the function or class")
    parser.add_argument("-c", "--cmd", metavar="COMMAND", help="run this in the shell, and end")
    options = parser.parse_args(arguments)
    if sys.platform != "linux":
        raise InvalidError("an environment can be entered only on Linux; run this on a machine of the cluster")
    _, app, name = loading.load(options.reference, options.is_module)
    names = list(app._definitions)
    name = name.partition(".")[0] or (names[0] if len(names) == 1 else "")
    if name not in names:
        raise InvalidError(f"name a function of the app, as in FILE::NAME; it has {', '.join(names) or 'none'}")
    environment, client = app._definitions[name].environment, connect(options, quietly=False)
    setting = prepare(environment.publish(client) if environment else b"", client)
    client.disconnect()
    # The token is found through these, and the image may have a home directory of its own.
    os.environ.setdefault("XDG_CONFIG_HOME", os.path.expanduser("~/.config"))
    os.environ |= {"SCALER_ADDRESS": client.address, "PS1": f"({name}) \\w \\$ "}
    with setting:
        client_for(None)  # A local cluster ends when nobody is connected.
        # The user's start-up files could put another Python first.
        shell = [bash, "--norc"] if (bash := shutil.which("bash")) else ["/bin/sh"]
        signal.signal(signal.SIGINT, lambda *_: None)
        status = subprocess.call([*shell, *(["-c", options.cmd] if options.cmd else [])])
    sys.exit(status if status >= 0 else 128 - status)
