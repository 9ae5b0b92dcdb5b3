"""Create volumes, and list, upload, download and remove their files."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from typing import Any

from scaler._client import Client
from scaler._commands.console import Actions, printable, show_table
from scaler._commands.named import add_managing, add_named, handle
from scaler._environment import transfer
from scaler._environment.store import Store
from scaler._environment.tree import Tree, contained_target, volume_path
from scaler._environment.volume import Volume
from scaler._errors import InvalidError, ScalerError
from scaler._state.named import instant
from scaler._state.operations import perform


def _describe(volume: Volume) -> dict[str, object]:
    return {"name": volume.name, "created_at": perform(volume._created_at())}


def _ls(client: Client, options: Any) -> None:
    """List a directory."""
    entries = handle(Volume, client, options).listdir(options.path, recursive=options.recursive)
    rows = [
        {
            "type": entry.type.name.lower(),
            "bytes": entry.size,
            "modified": instant(entry.mtime * 1000),
            "path": entry.path,
        }
        for entry in entries
    ]
    show_table(rows, options.json, "It is empty.")


def _put(client: Client, options: Any) -> None:
    """Upload a file, a directory, or with - standard input, as one commit."""
    client._connection.knows_durability = False
    with handle(Volume, client, options).batch_upload(options.force) as batch:
        if options.local == "-":
            batch.put_file(sys.stdin.buffer, options.remote)
        elif os.path.isdir(options.local):
            name = os.path.basename(os.path.abspath(options.local)) if options.remote.endswith("/") else ""
            batch.put_directory(options.local, options.remote + name)
        else:
            batch.put_file(options.local, options.remote)


def _get(client: Client, options: Any) -> None:
    """Download a file or a directory: into LOCAL if that is a directory, with - to standard output, else as LOCAL."""
    volume, remote, store = handle(Volume, client, options), volume_path(options.remote), Store(client)
    if options.local == "-":
        volume.read_file_into_fileobj(remote, sys.stdout.buffer)
        return
    if os.path.isdir(options.local) or options.local.endswith(("/", os.sep)) or not remote:
        directory, name = options.local, remote.rpartition("/")[2]
    else:
        directory, name = os.path.split(os.path.abspath(options.local))
    wanted = {}
    for path, entry in store.listing(volume._key[1:], path=remote).entries.items():
        local = name + path.removeprefix(remote)
        if entry.kind == "link" and not contained_target(path.removeprefix(remote).lstrip("/"), entry.content):
            # It leads out of what was asked for.
            entry = perform(volume._file(path))
        if entry.kind != "directory" and not options.force and os.path.lexists(os.path.join(directory, local)):
            raise InvalidError(f"{os.path.join(directory, local)!r} exists already; replace it with --force")
        wanted[local] = entry
    os.makedirs(directory, exist_ok=True)
    with contextlib.closing(Tree(directory)) as tree:
        list(transfer.pull(store, tree, wanted, (tree, wanted)))


def _rm(client: Client, options: Any) -> None:
    """Remove a file or a directory."""
    handle(Volume, client, options).remove_file(options.path, options.recursive)


def main(parser: argparse.ArgumentParser, arguments: list[str]) -> None:
    actions = Actions(parser)
    add_managing(actions, Volume, _describe)
    listing = add_named(actions, "ls", _ls, "name", lists=True)
    listing.add_argument("path", metavar="PATH", nargs="?", default="/")
    put = add_named(actions, "put", _put, "name", "local")
    put.add_argument("remote", metavar="REMOTE", nargs="?", default="/", help="with a slash at its end, the directory")
    get = add_named(actions, "get", _get, "name", "remote")
    get.add_argument("local", metavar="LOCAL", nargs="?", default=".")
    for action in (put, get):
        action.add_argument("-f", "--force", action="store_true", help="replace the files that exist")
    for action in (listing, add_named(actions, "rm", _rm, "name", "path")):
        action.add_argument("-r", "--recursive", action="store_true", help="with all that is under it")
    try:
        actions.run(arguments)
    except OSError as error:
        if isinstance(error, BrokenPipeError | ScalerError):
            raise
        raise InvalidError(printable(error)) from None
