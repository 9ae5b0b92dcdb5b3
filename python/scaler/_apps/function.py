"""The handle of a function, or of a method of a class with its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from scaler._apps import following, generators, inputs, maps, owner, web
from scaler._apps.definition import checked_name
from scaler._apps.interface import Interface
from scaler._apps.owner import Binding, Owner
from scaler._apps.settings import checked_sizing
from scaler._client import Client, ClientView
from scaler._errors import InvalidError
from scaler._options import Checked
from scaler._state import spawning
from scaler._state.calls import FunctionCall, handle_of
from scaler._state.clusters import checked_client
from scaler._state.operations import Steps, Streamed, operation, streaming
from scaler._state.requests import Request

if TYPE_CHECKING:
    from scaler._apps.classes import Instance

# One request of `spawn_map` stops at either.
_SPAWNS, _SPAWN_BYTES = 10_000, 16 << 20


class Target(NamedTuple):
    """How to submit a function's calls."""

    binding: Binding
    view: ClientView
    invoker: Callable[..., Any]
    interface: Interface


def call_options(interface: Interface, pool: str, label: str) -> Checked:
    return Checked(**{**interface.options, "backoff": tuple(interface.options["backoff"])}, pool=pool, name=label)


def looked_up(app_name: str, name: str, environment_name: str | None, client: Client | None) -> Owner:
    check_environment(environment_name)
    binding = Binding(checked_name("an app's name", app_name), checked_client(client))
    return Owner(checked_name("a function's name", name), None, binding, None)


def check_environment(name: str | None) -> None:
    if name not in (None, "", "main"):
        raise InvalidError("environment_name cannot be honoured for an app; give each environment's app its own name")


class Function:
    """What `@app.function()` makes of a function. Each method that calls it also has an `.aio` form."""

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("a Function comes from @app.function(), or from Function.from_name(app_name, name)")

    _owner: Owner
    _member: str
    _instance: Instance | None
    _known: Target | None

    @classmethod
    def from_name(
        cls, app_name: str, name: str, *, environment_name: str | None = None, client: Client | None = None
    ) -> Function:
        """A deployed app's function. If there is none, its first use raises `NotFoundError`."""
        return handle(looked_up(app_name, name, environment_name, client))

    @property
    def _label(self) -> str:
        return f"{self._owner.name}.{self._member}" if self._member else self._owner.name

    def _pool(self) -> Steps[tuple[Interface, str]]:
        interface = yield from self._owner.described()
        if self._member not in interface.members and self._owner.app is None:
            interface = yield from self._owner.described(afresh=True)
        if self._member not in interface.members:
            if (interface.kind == "cls") != (self._instance is not None):
                raise InvalidError(
                    f"look {self._owner.name} up with {'Function' if self._instance else 'Cls'}.from_name"
                )
            raise AttributeError(f"{self._owner.name} has no @method() named {self._member!r}")
        given = self._instance._given if self._instance else {}
        return interface, self._owner.stem + interface.suffix(self._owner.name, given)

    def _target(self, is_generator: bool = False) -> Steps[Target]:
        known, binding, client = self._known, self._owner.binding, self._owner.client
        is_current = known and known.binding is binding and known.view._client is client
        if known is None or not is_current or known.interface is not self._owner.interface or self._owner.is_stale:
            interface, pool = yield from self._pool()
            member = interface.members[self._member]
            if member.endpoint or interface.kind == "daemon":
                what = "is a web endpoint; send a request to its get_web_url()" if member.endpoint else "runs by itself"
                raise InvalidError(f"{self._label} cannot be called, since it {what}")
            view = ClientView(client, call_options(interface, pool, f"{interface.app_name}.{self._label}"))
            known = self._known = Target(binding, view, inputs.invoker(self._member), interface)
        if known.interface.members[self._member].is_generator != is_generator:
            kind, remedy = ("no generator", "remote") if is_generator else ("a generator", "remote_gen")
            raise InvalidError(f"{self._label} is {kind}; call it with {remedy}()")
        return known

    @operation
    def hydrate(self) -> Steps[Function]:
        """Looks it up now, and returns it."""
        yield from self._pool()
        return self

    def local(self, /, *args: Any, **kwargs: Any) -> Any:
        """Calls it in this process."""
        return (self._instance._bound(self._member) if self._instance else self._owner.target)(*args, **kwargs)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self._instance is None or not self._instance._is_self:
            raise TypeError(f"call {self._label}.remote(…) to run it in the cluster, or {self._label}.local(…) here")
        return self.local(*args, **kwargs)

    @operation
    def remote(self, /, *args: Any, **kwargs: Any) -> Steps[Any]:
        """Calls it in a container, and returns its result."""
        binding, view, invoker, _ = yield from self._target()
        if binding.is_detached:
            return (yield from (yield from self.spawn.steps(*args, **kwargs)).get.steps())
        try:
            return (yield view.submit(invoker, *args, **kwargs))  # type: ignore[misc]
        finally:
            following.catch_up()

    @streaming
    def remote_gen(self, /, *args: Any, **kwargs: Any) -> Streamed[Any]:
        """Calls a generator in a container, and yields its items as they come."""
        target = yield from self._target(is_generator=True)
        yield from generators.receive(target.view, self._member, args, kwargs)

    @operation
    def spawn(self, /, *args: Any, **kwargs: Any) -> Steps[FunctionCall[Any]]:
        """Starts a call that outlives this process, for as long as the app runs."""
        _, view, invoker, _ = yield from self._target()
        code = spawning.code_of_invoker(invoker)
        packed = spawning.pack_whole(code, args, kwargs, view._caller)
        return handle_of((yield from spawning.spawn(view._client, view._options, code, [packed])), view._client)

    @operation
    def spawn_map(self, *input_iterators: Iterable[Any], kwargs: Mapping[str, Any] | None = None) -> Steps[None]:
        """Spawns a call for each of the zipped inputs."""
        _, view, invoker, _ = yield from self._target()
        code = spawning.code_of_invoker(invoker)
        batch, size = [], 0
        for args in maps.zipped(input_iterators):
            batch.append(spawning.pack_whole(code, args, kwargs or {}, view._caller))
            if (size := size + len(batch[-1])) >= _SPAWN_BYTES or len(batch) >= _SPAWNS:
                yield from spawning.spawn(view._client, view._options, code, batch)
                batch, size = [], 0
        if batch:
            yield from spawning.spawn(view._client, view._options, code, batch)

    @property
    def map(self) -> maps.Map:
        """`map(*iterables, kwargs=None, order_outputs=True, return_exceptions=False)` lazily yields the results."""
        return maps.Map(self._target, is_starred=False)

    @property
    def starmap(self) -> maps.Map:
        """As `map`, over one iterable whose items hold the arguments of each call."""
        return maps.Map(self._target, is_starred=True)

    @property
    def for_each(self) -> maps.ForEach:
        """`for_each(*iterables, kwargs=None, ignore_exceptions=False)` waits for the calls, and keeps no result."""
        return maps.ForEach(self.map)

    @operation
    def update_autoscaler(
        self,
        *,
        min_containers: int | None = None,
        max_containers: int | None = None,
        buffer_containers: int | None = None,
        scaledown_window: float | None = None,
    ) -> Steps[None]:
        """Changes those that are given, until the next deployment."""
        sizing = checked_sizing(locals())
        interface = yield from self._owner.described()
        if interface.kind == "daemon":
            raise InvalidError(f"{self._label} is a daemon, which has one process")
        suffix = interface.suffix(self._owner.name, self._instance._given if self._instance else {})
        yield Request(self._owner.client, "app.resize", {"name": self._owner.stem + suffix, "sizing": sizing})

    @operation
    def get_web_url(self) -> Steps[str | None]:
        """None unless it is a web endpoint."""
        interface = yield from self._owner.described()
        given = self._instance._given if self._instance else {}
        return (yield from web.url(self._owner.client, self._owner.stem, interface, self._member, given))

    def __reduce__(self) -> tuple[object, ...]:
        return handle, (self._owner, self._member, self._instance)

    def __repr__(self) -> str:
        return f"<Function {self._label}>"


def handle(of: Owner, member: str = "", instance: Instance | None = None) -> Function:
    function = Function.__new__(Function)
    function._owner, function._member, function._instance, function._known = of, member, instance, None
    function.__name__ = member or getattr(of, "name", "")  # type: ignore[attr-defined]
    return function


def is_local() -> bool:
    """False in a container."""
    return owner.own_app is None
