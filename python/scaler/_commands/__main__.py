"""Reads the command line, and runs the subcommand. Each module has `main(parser, arguments)`."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import traceback
import warnings

from scaler._environment.errors import ImageBuildError, IsolationError
from scaler._errors import ScalerError
from scaler._outcomes import RemoteTraceback, without_own_frames

_MODULES = {"dict": "dicts", "queue": "queues", "call": "calls"}


def main() -> int:
    command, *arguments = sys.argv[1:]
    module = importlib.import_module(f"scaler._commands.{_MODULES.get(command, command)}")
    usual = warnings.formatwarning
    warnings.formatwarning = lambda text, kind, *rest: (
        f"warning: {text}\n" if kind is RuntimeWarning else usual(text, kind, *rest)
    )
    try:
        module.main(
            argparse.ArgumentParser(f"scaler {command}", description=module.__doc__, allow_abbrev=False), arguments
        )
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    except Exception as error:
        is_ours = isinstance(error, ScalerError) and not isinstance(error.__cause__, RemoteTraceback)
        if is_ours or isinstance(error, ImageBuildError | IsolationError):
            print(f"error: {error}", file=sys.stderr)
        else:
            traceback.print_exception(without_own_frames(error))
        return 1
    return 0


sys.exit(main())
