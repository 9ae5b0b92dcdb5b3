"""Stop this user's local cluster. What is stored stays, and deployed apps come back when it next starts."""

from __future__ import annotations

import argparse

from scaler._state import local_cluster


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    parser.parse_args(arguments)
    print("The local cluster has stopped." if local_cluster.stop() else "The local cluster is not running.")
