"""The recipe for a function's packages and files."""

from __future__ import annotations

import contextlib
import os
import posixpath
import re
import shlex
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypedDict, Unpack

from scaler._environment import publishing, recipe, requirements
from scaler._environment.declaration import Environment, Volumes, remote_path
from scaler._environment.local import Ignore, LocalFiles
from scaler._environment.recipe import Step
from scaler._environment.variables import checked_variables
from scaler._errors import InvalidError
from scaler._options import seconds
from scaler._serialization.signatures import name_of

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._environment.secret import Secret

LocalPath = str | os.PathLike[str]

_STARTED_NS = time.time_ns()
_NO_ROOT = (
    "an image is a virtual environment over the machine's own system. Start the manager in a container or on a machine "
    "that has the system you need, and use Image.debian_slim() with pip_install and run_commands"
)
_UNSUPPORTED = {
    **dict.fromkeys(("cmd", "dockerfile_commands", "entrypoint", "micromamba_install", "shell"), _NO_ROOT),
    **dict.fromkeys(
        ("poetry_install_from_file", "uv_sync"), "export a requirements.txt, for pip_install_from_requirements"
    ),
    "pip_install_private_repos": "give pip_install the git+https URLs, with the token in `secrets`",
}


class StepOptions(TypedDict, total=False):
    """`env` and `secrets` are for this step alone. `force_build` runs it again, and all after it."""

    env: Mapping[str, str | None] | None
    secrets: Collection[Secret] | None
    force_build: bool


class InstallOptions(StepOptions, total=False):
    """`extra_options` are those of `uv pip install`. `$NAME` in a URL stands for a variable, such as a secret's."""

    find_links: str | None
    index_url: str | None
    extra_index_url: str | None
    pre: bool
    extra_options: str


class Image:
    """A virtual environment with files, which each machine builds once. Each method returns a new image.

    Local files are read when an app starts, or is deployed.

    >>> Image.debian_slim().pip_install("numpy==2.2.0").env({"OMP_NUM_THREADS": "4"})
    <Image: pip_install numpy==2.2.0; env OMP_NUM_THREADS>
    """

    _drafts: tuple[publishing.Draft, ...]

    def __init__(self) -> None:
        raise TypeError("start an image with Image.debian_slim()")

    @staticmethod
    def debian_slim(python_version: str | None = None, force_build: bool = False) -> Image:
        """An empty virtual environment, over the system of the machine that runs it."""
        own = [str(number) for number in sys.version_info[:2]]
        if python_version is not None and str(python_version).split(".")[:2] != own:
            raise InvalidError(
                f"python_version={python_version!r} is not supported here: functions are pickled for this program's "
                f"Python, {'.'.join(own)}. Leave it out, or run the program and the manager on that version"
            )
        image = object.__new__(Image)
        image._drafts = ()
        return image._then("force", "", None, {"force_build": True}) if force_build else image

    @staticmethod
    def from_registry(*_: object, **__: object) -> NoReturn:
        raise NotImplementedError(f"Image.from_registry is not supported: {_NO_ROOT}")

    @staticmethod
    def from_dockerfile(*_: object, **__: object) -> NoReturn:
        raise NotImplementedError(f"Image.from_dockerfile is not supported: {_NO_ROOT}")

    @staticmethod
    def micromamba(*_: object, **__: object) -> NoReturn:
        raise NotImplementedError(f"Image.micromamba is not supported: {_NO_ROOT}")

    def apt_install(self, *packages: str | Sequence[str], **options: Unpack[StepOptions]) -> Image:
        """Installs nothing. The build fails, naming them, on a machine that lacks any of these packages."""
        names = _strings("apt_install", packages)
        for name in names:
            if not re.fullmatch(r"[a-z0-9][a-z0-9+.:\-]+(=[\w.+~:*\-]+)?", name):
                raise InvalidError(
                    f"apt_install: {name!r} is not the name of a Debian package; give one for each argument"
                )
        return self._then("apt", f"apt_install {' '.join(names)}", names, options) if names else self

    def pip_install(self, *packages: str | Sequence[str], **options: Unpack[InstallOptions]) -> Image:
        """Installs packages, with uv."""
        return self.uv_pip_install(*packages, **options)

    def uv_pip_install(
        self, *packages: str | Sequence[str], requirements: Sequence[LocalPath] = (), **options: Unpack[InstallOptions]
    ) -> Image:
        """`pip_install`, with any local requirements files too."""
        names = _strings("pip_install", packages)
        files = [
            os.path.abspath(path) for path in ([requirements] if isinstance(requirements, str) else requirements or ())
        ]
        for name in names:
            if name.lstrip().startswith("-") or "\n" in name:
                raise InvalidError(f"pip_install: {name!r} is not a package; options go in extra_options")
        title = " ".join([*names, *map(os.path.basename, files)])
        return self._install(title, lambda: _listed(names, files), options) if title else self

    def pip_install_from_requirements(self, requirements_txt: LocalPath, **options: Unpack[InstallOptions]) -> Image:
        return self.uv_pip_install(requirements=[requirements_txt], **options)

    def pip_install_from_pyproject(
        self, pyproject_toml: LocalPath, optional_dependencies: Sequence[str] = (), **options: Unpack[InstallOptions]
    ) -> Image:
        """Installs a project's dependencies, and not the project."""
        path, extras = os.path.abspath(pyproject_toml), _strings("optional_dependencies", [optional_dependencies])
        return self._install(os.path.basename(path), lambda: (requirements.from_pyproject(path, extras), []), options)

    def env(self, vars: Mapping[str, str]) -> Image:
        """Sets variables for the later steps, and for the containers."""
        checked = checked_variables("env", vars)
        return self._then("env", f"env {' '.join(checked)}", tuple(checked.items()), {})

    def workdir(self, path: LocalPath) -> Image:
        """Sets the directory that the later steps and the containers start in, and makes it if need be."""
        return self._then("workdir", f"workdir {path}", remote_path("workdir", path), {})

    def run_commands(
        self, *commands: str | Sequence[str], volumes: Volumes | None = None, **options: Unpack[StepOptions]
    ) -> Image:
        """Runs each with `/bin/sh`. What they write in the working directory, at home or under a new path is kept."""
        listed = _strings("run_commands", commands)
        return self._then("commands", f"run_commands {'; '.join(listed)}", listed, options, volumes) if listed else self

    def run_function(
        self,
        raw_f: Callable[..., object],
        *,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        volumes: Volumes | None = None,
        timeout: float = 3600,
        **options: Unpack[StepOptions],
    ) -> Image:
        """`run_commands` for a function. It runs again when its code, its arguments or what it uses change."""
        if not callable(raw_f):
            raise TypeError(f"run_function needs a plain function, not {raw_f!r}")
        call = publishing.Call(raw_f, tuple(args), dict(kwargs or {}), seconds("timeout", timeout))
        return self._then("function", f"run_function {name_of(raw_f)}", call, options, volumes)

    def add_local_file(self, local_path: LocalPath, remote_path: LocalPath, *, copy: bool = False) -> Image:
        """A `remote_path` that ends in a slash is its directory. Later steps see it, whatever `copy` is."""
        name = os.path.basename(local_path) if str(remote_path).endswith("/") else ""
        return self._add("add_local_file", LocalFiles.file(local_path), remote_path, name)

    def add_local_dir(
        self, local_path: LocalPath, remote_path: LocalPath, *, copy: bool = False, ignore: Ignore = ()
    ) -> Image:
        """`ignore` is a list of patterns, as in `.dockerignore`, or a function of each relative path."""
        return self._add("add_local_dir", LocalFiles.directory(local_path, ignore), remote_path, "")

    def add_local_python_source(self, *modules: str, copy: bool = False, ignore: Ignore | None = None) -> Image:
        """Makes modules and packages importable, in subprocesses too. With no `ignore`, only `.py` files go."""
        image = self
        for module in _strings("add_local_python_source", modules):
            image = image._then("sources", f"add_local_python_source {module}", LocalFiles.module(module, ignore), {})
        return image

    @contextlib.contextmanager
    def imports(self) -> Iterator[None]:
        """For the imports, at the top of a file, that only the containers can satisfy."""
        try:
            yield
        except ImportError:
            # The client runs these lines too, and so do the containers of the file's other images.
            if recipe.active_titles == [draft.title for draft in self._drafts if draft.title]:
                raise

    def _add(self, method: str, files: LocalFiles, where: LocalPath, name: str) -> Image:
        path = posixpath.join(remote_path("remote_path", where), name).rstrip("/")
        return self._then("files", f"{method} {path or '/'}", files.at(path.lstrip("/")), {})

    def _install(self, title: str, listed: Callable[[], tuple[list[str], list[str]]], options: InstallOptions) -> Image:
        rest: dict[str, Any] = dict(options)
        flags = [
            *(["--prerelease=allow"] if rest.pop("pre", False) else []),
            *shlex.split(rest.pop("extra_options", "")),
        ]
        names = {"find_links": "UV_FIND_LINKS", "index_url": "UV_INDEX_URL", "extra_index_url": "UV_EXTRA_INDEX_URL"}
        urls = {variable: os.fspath(url) for key, variable in names.items() if (url := rest.pop(key, None))}
        return self._then("install", f"pip_install {title}", lambda: (*listed(), flags, urls), rest)

    def _then(self, kind: str, title: str, content: object, options: Mapping[str, Any], volumes: Any = None) -> Image:
        for name, value in options.items():
            if name not in StepOptions.__annotations__ and value is not None:
                raise InvalidError(f"{title.partition(' ')[0]} does not support {name}={value!r}; leave it out")
        forced_ns = time.time_ns() if options.get("force_build") else 0
        needs = Environment.of(None, options.get("secrets"), volumes, options.get("env"))
        image = object.__new__(Image)
        image._drafts = (*self._drafts, publishing.Draft(kind, title, content, needs, forced_ns))
        return image

    def _publish(self, client: Client) -> list[Step]:
        steps = [draft.published(client) for draft in self._drafts]
        if os.environ.get("SCALER_FORCE_BUILD", "0") not in ("", "0"):
            steps.insert(0, Step("force", "", None, {}, _STARTED_NS))
        return steps

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if name in _UNSUPPORTED:
                raise AttributeError(f"Image.{name} is not supported: {_UNSUPPORTED[name]}")
            raise AttributeError(f"'Image' object has no attribute {name!r}", name=name, obj=self)

    def __repr__(self) -> str:
        return f"<Image: {'; '.join(draft.title for draft in self._drafts if draft.title) or 'empty'}>"


def _strings(method: str, given: Sequence[str | Sequence[str]]) -> list[str]:
    flat = [text for item in given for text in (item if isinstance(item, list | tuple) else [item])]
    if not all(isinstance(text, str) and "\0" not in text for text in flat):
        raise TypeError(f"{method} takes strings or lists of them, not {given!r}")
    return [str(text) for text in flat if text]


def _listed(names: list[str], files: list[str]) -> tuple[list[str], list[str]]:
    read = [requirements.from_requirements(path) for path in files]
    return [*names, *(line for lines, _ in read for line in lines)], [line for _, lines in read for line in lines]
