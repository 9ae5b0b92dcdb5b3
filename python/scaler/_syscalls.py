"""Linux's system calls that some builds of Python lack.

Python has a function for one only if the C library that it was compiled against had it. Portable builds, such as
conda-forge's, are compiled against a very old one, so there these go through the library that is running.
"""

from __future__ import annotations

import functools
import os
import signal
from collections.abc import Mapping, Sequence
from typing import Any

_MFD_CLOEXEC = 1
# The C library wraps these two only from glibc 2.36 on. Recent calls have one number on all common architectures.
_SYS_PIDFD_SEND_SIGNAL = 424
_SYS_PIDFD_OPEN = 434


def memfd_create(name: str) -> int:
    """The descriptor of a new file in memory, which programs that this process starts do not inherit."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    return _checked(_libc().memfd_create(os.fsencode(name), _MFD_CLOEXEC))


def pidfd_open(pid: int) -> int:
    """A descriptor for the process, which becomes readable when that ends."""
    if hasattr(os, "pidfd_open"):
        return os.pidfd_open(pid)
    return _syscall(_SYS_PIDFD_OPEN, pid, 0)


def pidfd_send_signal(descriptor: int, number: int) -> None:
    """Raises `ProcessLookupError` if the process has ended and been waited for."""
    if hasattr(signal, "pidfd_send_signal"):
        signal.pidfd_send_signal(descriptor, number)
    else:
        _syscall(_SYS_PIDFD_SEND_SIGNAL, descriptor, number, 0, 0)


def spawn_detached(
    program: str, arguments: list[str], variables: Mapping[str, str], file_actions: Sequence[tuple[int, int, int]]
) -> int:
    """Starts a process that no signal to this one's process group reaches, and returns its id."""
    try:
        return os.posix_spawn(program, arguments, variables, file_actions=file_actions, setsid=True)
    except NotImplementedError:
        return os.posix_spawn(program, arguments, variables, file_actions=file_actions, setpgroup=0)


@functools.cache
def _libc() -> Any:
    import ctypes

    return ctypes.CDLL(None, use_errno=True)


def _syscall(number: int, *arguments: int) -> int:
    import ctypes

    return _checked(_libc().syscall(*map(ctypes.c_long, (number, *arguments))))


def _checked(result: int) -> int:
    import ctypes

    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result
