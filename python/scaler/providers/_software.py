"""Writes the shell script with which a cloud machine installs what it lacks and becomes a manager."""

from __future__ import annotations

import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from scaler.providers import Context, Launch

# Either would come from a public index, and not be this software.
_BARE_NAME = re.compile(r"(opengris[-_.])?scaler([-_.]rs)?\s*(\[.*\])?\s*([<>=!~;#].*)?", re.IGNORECASE)


class Software:
    def __init__(self, context: Context, python_version: str | None = None, requirements: Iterable[str] = ()) -> None:
        self.wheel: str | None = context.options["worker_wheel"]
        self.python = f"python{python_version or f'3.{sys.version_info.minor}'}"
        trusted = Path(context.tls_ca).read_text() if context.tls_ca else ""
        # The file may hold a server's key beside its certificate.
        self._certificates = "\n".join(
            re.findall(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", trusted, re.DOTALL)
        )
        self._requirements = []
        for requirement in filter(None, map(str.strip, requirements)):
            if _BARE_NAME.fullmatch(requirement):
                warnings.warn(f"{requirement} is not installed by name; use an image or --worker-wheel", stacklevel=1)
            else:
                self._requirements.append(requirement)

    def script(self, launch: Launch, wrapper: Sequence[str] = ()) -> str:
        """For `sh`. It ends by replacing the shell, so that a signal reaches the manager, or else its wrapper."""
        lines = ["set -e", 'scratch="$(mktemp -d)"']
        if self.wheel:
            lines += [f'{self.python} -m venv "$scratch/venv"', 'export PATH="$scratch/venv/bin:$PATH"']
        if requirements := [*([self.wheel] if self.wheel else []), *self._requirements]:
            lines.append(f"printf '%s\\n' {shlex.join(requirements)} > \"$scratch/requirements.txt\"")
            lines.append('python3 -m pip install --quiet --requirement "$scratch/requirements.txt"')
        command = shlex.join([*wrapper, "scaler_worker_manager", *launch.arguments])
        if self._certificates:
            lines.append(f"printf '%s\\n' {shlex.quote(self._certificates)} > \"$scratch/ca.pem\"")
            command += ' --tls-ca="$scratch/ca.pem"'
        return "\n".join([*lines, f"exec {command}"])
