"""Reads lists of packages from `requirements.txt` and `pyproject.toml`, for a machine that has neither file."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from scaler._environment.text import read_text
from scaler._errors import InvalidError

_INCLUSION = r"(-r|-c|--requirement|--constraint)(?:\s*=\s*|\s*)(\S.*)"
_RELATIVE = r"(?:(?:-e|--editable|-f|--find-links)(?:\s*=\s*|\s*))?(?:file:)?\.\.?(?:[/\\\[].*)?"


def from_requirements(path: str, within: tuple[str, ...] = ()) -> tuple[list[str], list[str]]:
    """Its requirements and options, and its constraints, with the files that it includes written out."""
    if os.path.realpath(path) in within:
        raise InvalidError(f"{path} includes itself")
    requirements, constraints = list[str](), list[str]()
    for raw in re.sub(r"(?m)(^|\s)#.*$", "", read_text(path)).replace("\\\n", " ").split("\n"):
        line = " ".join(raw.split())
        if re.fullmatch(_RELATIVE, line):
            raise InvalidError(
                f"{path} names {line!r}, which workers lack; add it with add_local_dir, and give its absolute path"
            )
        if (inclusion := re.fullmatch(_INCLUSION, line)) and "://" not in inclusion[2]:
            included = os.path.join(os.path.dirname(path), inclusion[2].strip("\"'"))
            listed, constrained = from_requirements(included, (*within, os.path.realpath(path)))
            (requirements if inclusion[1] in ("-r", "--requirement") else constraints).extend(listed)
            constraints += constrained
        elif line:
            requirements.append(line)
    return requirements, constraints


def from_pyproject(path: str, extras: Sequence[str]) -> list[str]:
    import tomllib

    try:
        project = tomllib.loads(read_text(path)).get("project", {})
    except tomllib.TOMLDecodeError as error:
        raise InvalidError(f"{path}: {error}") from None
    if "dependencies" not in project and not extras:
        raise InvalidError(
            f"{path} has no `dependencies` under [project]; export them, for pip_install_from_requirements"
        )
    optional = project.get("optional-dependencies", {})
    for extra in extras:
        if extra not in optional:
            raise InvalidError(f"{path} has no optional dependencies named {extra!r}; it has {sorted(optional)}")
    return [*project.get("dependencies", ()), *(package for extra in extras for package in optional[extra])]
