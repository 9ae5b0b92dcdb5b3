"""How values, functions and local modules cross between processes, so that a task computes what was submitted.

A call travels in three parts. Its *definitions* are the function, the classes and functions of the script that the
call can reach, and the globals that those read: one pickle, which a worker keeps loaded as a `Scope`. Its *arguments*
are a pickle of their own, which only names the definitions that it needs, its *roots*. Its *bundle* holds the source
of the program's local modules. `docs/architecture.md` explains the whole.
"""

import sys

# Pickled code loads only in the same one.
RUNTIME = f"python{sys.version_info.major}.{sys.version_info.minor}"


def as_text(text: object) -> str:
    """Text that can be encoded, whatever lone surrogates it held."""
    return str(text).encode(errors="backslashreplace").decode()
