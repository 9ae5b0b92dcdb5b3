"""A container's end of an environment: what it fetches, and then how it moves in."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

from scaler._environment import cache, locale_text, recipe
from scaler._environment.errors import IsolationError
from scaler._environment.payload import Payload

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._environment.mounts import Bind
    from scaler._environment.working_copy import WorkingCopy


class Setting:
    def __init__(self, payload: Payload) -> None:
        self._payload = payload
        self.copies: list[WorkingCopy] = []
        self._exits = contextlib.ExitStack()
        self.layer: str | None = None
        self.variables = recipe.variables(payload.steps or ())
        self.workdir = recipe.workdir(payload.steps or ())

    @classmethod
    def prepared(cls, payload: Payload, client: Client) -> Self:
        setting = cls(payload)
        if payload.secrets:
            from scaler._environment.store import Store

            setting.variables |= Store(client).variables(payload.secrets)
        if payload.steps is not None:
            layers = recipe.layers(payload.steps)
            if (held := cache.newest(layers[-1].key, layers[-1].forced_ns)) is None:
                from scaler._environment.builder import build

                held = build(payload.steps, layers, client)
            setting.layer = held.path
            if setting.workdir is None and os.path.isdir(f"{held.path}/root{recipe.HOME}"):
                setting.workdir = recipe.HOME
        setting.fetch_volumes(client)
        return setting

    def fetch_volumes(self, client: Client) -> None:
        if self._payload.mounts:
            from scaler._environment.working_copy import WorkingCopy

            self.copies = [WorkingCopy(mount, client) for mount in self._payload.mounts]

    def isolate(self, owner: int | None = None) -> list[Bind]:
        """Gives the process private mounts, with a directory for each volume, and a `scratch` directory."""
        from scaler._environment import mounts

        self.scratch = cache.scratch().path
        mounts.isolate()
        return [copy.mount(f"{self.scratch}/{index}", owner) for index, copy in enumerate(self.copies)]

    def writable_root(self, owner: int | None = None) -> str:
        """The image's files, for this container to change as it likes."""
        from scaler._environment import mounts

        if self.layer is not None and os.listdir(f"{self.layer}/root"):
            return mounts.writable_copy(f"{self.layer}/root", f"{self.scratch}/root", owner)[0]
        os.mkdir(root := f"{self.scratch}/root")
        if owner is not None:
            mounts.give(root, owner)
        return root

    @contextlib.contextmanager
    def committing(self) -> Iterator[None]:
        """Commits the volumes in the background, and at the end."""
        if not self.copies:
            yield
            return
        from scaler._environment.working_copy import in_use

        with in_use(self.copies):
            yield

    def __enter__(self) -> Self:
        has_files = self.layer is not None and os.listdir(f"{self.layer}/root")
        if self.copies or has_files or (self.workdir is not None and not os.path.isdir(self.workdir)):
            self._move_in()
        if self.workdir is not None:
            os.chdir(self.workdir)
        if self.layer is None:
            locale_text.export(self.variables)
        else:
            from scaler._environment.activation import activate

            variables = recipe.activated(self.layer, dict(os.environ), self.variables)
            for name in os.environ.keys() - variables.keys():
                del os.environ[name]
            locale_text.export(variables)
            activate(self.layer)
            recipe.active_titles = [step.title for step in self._payload.steps or () if step.title]
        self._exits.enter_context(self.committing())
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def _move_in(self) -> None:
        from scaler._environment import mounts

        directory = os.readlink("/proc/self/cwd")
        binds = self.isolate()
        for bind in binds:
            for needed in (self.layer or sys.prefix, sys.base_prefix, os.path.dirname(__file__)):
                if f"{os.path.realpath(needed)}/".startswith(f"{bind.path}/"):
                    raise IsolationError(f"a volume at {bind.path} would hide {needed}; mount it at another path")
        root = self.writable_root()
        is_in_volume = any(f"{self.workdir}/".startswith(f"{bind.path}/") for bind in binds)
        if self.workdir is not None and not os.path.isdir(self.workdir) and not is_in_volume:
            mounts.make_directory(root, os.path.realpath(self.workdir))
        mounts.enter(root, mounts.graft(root, binds), binds, protect_host=False)
        if self.workdir is not None:
            os.makedirs(self.workdir, exist_ok=True)
        with contextlib.suppress(OSError):
            os.chdir(directory)
