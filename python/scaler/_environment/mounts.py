"""Gives this process a view of the file system of its own, as root or not, and leaves the host's as it was."""

from __future__ import annotations

import ctypes
import errno
import os
import stat
import struct
import time
from collections.abc import Iterable
from typing import NamedTuple

from scaler._environment.errors import IsolationError

_NEW_MOUNTS, _NEW_USERS = 0x20000, 0x10000000
_READ_ONLY, _REMOUNT, _BIND, _RECURSIVE = 0x1, 0x20, 0x1000, 0x4000
_UNBINDABLE, _PRIVATE, _SLAVE = 1 << 17, 1 << 18, 1 << 19
_DETACH = 2
_CAPABILITY_VERSION = 0x20080522
_MOUNT_SETATTR, _AT_CWD, _AT_RECURSIVE = 442, -100, 0x8000
_GRAFTED_ENTRIES = 20_000
# A thread that has been joined may take a moment more to leave its process.
_THREAD_SECONDS = 2

REMEDY = (
    "allow unprivileged user namespaces there (the sysctls user.max_user_namespaces, kernel.unprivileged_userns_clone "
    "and kernel.apparmor_restrict_unprivileged_userns; in Docker, the seccomp and AppArmor profiles)"
)

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mount.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_ulong, ctypes.c_char_p]


class Bind(NamedTuple):
    source: str
    path: str
    read_only: bool = False


def isolate() -> None:
    """From here on, mounts are this process's and its children's alone."""
    user, group = os.geteuid(), os.getegid()
    try:
        if _libc.unshare(_NEW_MOUNTS) != 0:
            deadline = time.monotonic() + _THREAD_SECONDS
            while len(os.listdir("/proc/self/task")) > 1 and time.monotonic() < deadline:
                time.sleep(0.0005)
            _check(_libc.unshare(_NEW_USERS | _NEW_MOUNTS), "unshare")
            for name, text in (
                ("setgroups", "deny"),
                ("uid_map", f"{user} {user} 1"),
                ("gid_map", f"{group} {group} 1"),
            ):
                with open(f"/proc/self/{name}", "w") as file:
                    file.write(text)
        _mount("none", "/", _SLAVE | _RECURSIVE)
    except OSError as error:
        raise IsolationError(
            f"{os.uname().nodename} cannot make private mounts ({error}), which volumes, sandboxes, and images with "
            f"files or commands need; {REMEDY}"
        ) from None


def writable_copy(source: str, place: str, owner: int | None = None) -> tuple[str, str | None]:
    """A directory under `place` that starts out as `source` is, and belongs to `owner` if there is one.

    Also returns the directory that holds just what has been written since, if there is such a one.
    """
    view, written = f"{place}/view", f"{place}/written"
    for path in (view, written, f"{place}/work"):
        os.makedirs(path)
    # Descriptors spare the paths from the syntax of the options.
    layers = [os.open(path, os.O_PATH) for path in (source, written, f"{place}/work")]
    options = "lowerdir=/proc/self/fd/{},upperdir=/proc/self/fd/{},workdir=/proc/self/fd/{},volatile,".format(*layers)
    try:
        # With `metacopy`, which is for root alone, a change of owner copies no data.
        _mount("overlay", view, 0, "overlay", options + ("userxattr" if owner is None else "metacopy=on"))
        is_overlay = True
    except OSError:
        copy_tree(source, view)
        is_overlay = False
    finally:
        for layer in layers:
            os.close(layer)
    if owner is not None:
        give(view, owner)
    return view, written if is_overlay and owner is None else None


def copy_tree(source: str, destination: str, as_links: bool = False) -> None:
    import subprocess

    command = ["cp", "-aT", "--link" if as_links else "--reflink=auto", "--", source, destination]
    if (ended := subprocess.run(command, capture_output=True, text=True)).returncode != 0:
        if not as_links:
            raise OSError(f"cannot copy {source}: {ended.stderr[-1000:]}")
        copy_tree(source, destination)


def give(directory: str, owner: int) -> None:
    os.chown(directory, owner, owner)
    for parent, directories, files in os.walk(directory):
        for name in (*directories, *files):
            os.lchown(f"{parent}/{name}", owner, owner)


def make_directory(tree: str, path: str) -> None:
    """At an absolute path, in a tree that may hold links to the host's directories."""
    if os.path.realpath(tree + path) != os.path.normpath(tree + path):
        raise IsolationError(f"{path} goes through a symbolic link of the image; give the path that it points to")
    os.makedirs(tree + path, exist_ok=True)


def graft(tree: str, binds: Iterable[Bind]) -> list[str]:
    """Makes a place in the tree for each bind, and for all that the host has and it lacks. Returns the host's paths."""
    for bind in binds:
        if not os.path.isdir(bind.path):
            make_directory(tree, bind.path)
    grafted: list[str] = []
    shared = [""]
    for directory in shared:
        own = {entry.name: entry.is_dir(follow_symlinks=False) for entry in os.scandir(tree + directory)}
        for entry in _host_entries(directory or "/"):
            if entry.name in own:
                if own[entry.name] and entry.is_dir(follow_symlinks=False):
                    shared.append(entry.path)
                continue
            try:
                if entry.is_symlink():
                    os.symlink(os.readlink(entry.path), tree + entry.path)
                elif entry.is_dir():
                    os.mkdir(tree + entry.path)
                else:
                    os.mknod(tree + entry.path, stat.S_IFREG | 0o600)
                grafted.append(entry.path)
            except FileNotFoundError:
                continue
    return grafted


def prune(tree: str, grafted: Iterable[str]) -> None:
    """Undoes `graft`, from outside the process that entered the tree."""
    for path in grafted:
        if os.path.lexists(place := tree + path):
            (os.rmdir if stat.S_ISDIR(os.lstat(place).st_mode) else os.unlink)(place)


def enter(tree: str, grafted: Iterable[str], binds: Iterable[Bind], protect_host: bool) -> None:
    """Makes the tree the root. With `protect_host`, the host's files are read-only, but for temporary ones."""
    _mount(tree, tree, _BIND)
    # So that the tree does not reappear under the host's directory that holds it.
    _mount("none", tree, _UNBINDABLE)
    for path in grafted:
        if not os.path.islink(tree + path):
            is_protected = protect_host and path.split("/")[1] not in ("dev", "proc", "tmp")
            try:
                _bind(path, tree + path, is_protected)
            except (FileNotFoundError, PermissionError):
                continue  # It has just gone, or is another user's mount.
    for bind in binds:
        _bind(bind.source, tree + bind.path, bind.read_only)
    os.chdir(tree)
    _check(_libc.pivot_root(b".", b"."), "pivot_root")
    _check(_libc.umount2(b".", _DETACH), "umount")
    os.chdir("/")
    _mount("none", "/", _PRIVATE)
    if os.geteuid() != 0:
        # Its user namespace gave it every capability, with which it would ignore the modes of its own files.
        _check(_libc.capset(struct.pack("Ii", _CAPABILITY_VERSION, 0), bytes(24)), "capset")


def _host_entries(directory: str) -> list[os.DirEntry[str]]:
    try:
        entries = list(os.scandir(directory))
    except PermissionError:
        if not os.access(directory, os.X_OK):
            return []
        raise IsolationError(f"cannot add to {directory}, which this user cannot list; choose another path") from None
    if len(entries) > _GRAFTED_ENTRIES:
        raise IsolationError(
            f"cannot add to {directory}, which has over {_GRAFTED_ENTRIES} entries; choose another path"
        )
    return entries


def _bind(source: str, target: str, read_only: bool) -> None:
    _mount(source, target, _BIND | _RECURSIVE)
    if read_only:
        attributes = struct.pack("4Q", _READ_ONLY, 0, 0, 0)
        arguments = (_AT_CWD, os.fsencode(target), _AT_RECURSIVE, attributes, ctypes.c_size_t(len(attributes)))
        if _libc.syscall(_MOUNT_SETATTR, *arguments) != 0:  # Linux has had it since 5.12.
            kept = os.statvfs(target).f_flag & (os.ST_NOSUID | os.ST_NODEV | os.ST_NOEXEC)
            _mount("none", target, _REMOUNT | _BIND | _READ_ONLY | kept)


def _mount(source: str, target: str, flags: int, kind: str = "", options: str = "") -> None:
    arguments = (os.fsencode(source), os.fsencode(target), kind.encode() or None, flags, options.encode() or None)
    _check(_libc.mount(*arguments), target)


def _check(result: int, subject: str) -> None:
    if result != 0:
        number = ctypes.get_errno() or errno.EIO
        raise OSError(number, os.strerror(number), subject)
