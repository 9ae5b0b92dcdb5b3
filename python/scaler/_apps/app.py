"""An app: its decorators, and its running and deploying."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from scaler._apps import classes, container, deployment, function, owner
from scaler._apps.classes import Cls
from scaler._apps.definition import Definition, checked_name, define
from scaler._apps.following import Follower
from scaler._apps.function import Function, check_environment
from scaler._apps.interface import Kind, Member
from scaler._apps.owner import Binding, Owner
from scaler._apps.settings import MOST_CONTAINERS, ClassOptions, FunctionOptions, JobOptions, Resources, Settings
from scaler._apps.timing import amount
from scaler._client import Client
from scaler._errors import InvalidError, NotFoundError, ScalerError
from scaler._options import whole_number
from scaler._state import clusters
from scaler._state.operations import blocking, immediate, perform

if TYPE_CHECKING:
    from scaler._environment import Image, Secret, Volume

T = TypeVar("T")
Decorator = Callable[[Callable[..., Any]], Function]

_TIMEOUT_SECONDS = 300


class App:
    """Functions and classes that run and are deployed together. `image`, `secrets` and `volumes` are their defaults.

    >>> app = App("squares")
    >>> @app.function()
    ... def square(x):
    ...     return x * x
    >>> with app.run(client=client):
    ...     square.remote(3), list(square.map(range(4)))
    (9, [0, 1, 4, 9])
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        image: Image | None = None,
        secrets: Collection[Secret] = (),
        volumes: Mapping[str, Volume] | None = None,
    ) -> None:
        self._name = None if name is None else checked_name("an app's name", name)
        self._defaults: dict[str, Any] = {"image": image, "secrets": secrets, "volumes": volumes}
        self._environment({})
        self._definitions: dict[str, Definition] = {}
        self._entrypoints: dict[str, Callable[..., Any]] = {}
        self._binding: Binding | None = None
        self._is_running = False
        # An app with no name is known by its module's.
        script = os.path.basename(sys._getframe(1).f_globals.get("__file__") or "app").removesuffix(".py")
        self._label = self._name or re.sub(r"^\W|[^\w.-]", "_", script)[:128]

    @property
    def name(self) -> str | None:
        return self._name

    @property
    def app_id(self) -> str | None:
        """What the cluster and the commands know it by, while it runs or once it is deployed."""
        return (binding := self._current_binding()) and binding.key

    @classmethod
    def lookup(
        cls,
        name: str,
        *,
        client: Client | None = None,
        environment_name: str | None = None,
        create_if_missing: bool = False,
    ) -> App:
        """A deployed app, without its functions, such as for a `Sandbox`'s `app`."""
        check_environment(environment_name)
        app, found = cls(name), clusters.client_for(clusters.checked_client(client))
        if not create_if_missing and not deployment.exists(found, name):
            raise NotFoundError(f"no app named {name!r} is deployed; deploy it, or pass create_if_missing=True")
        app._binding = Binding(name, found)
        return app

    def _current_binding(self) -> Binding | None:
        if self._binding is None and owner.own_app is not None and owner.own_app[0] == self._label:
            self._binding = Binding(owner.own_app[1])
        return self._binding

    def _environment(self, given: Mapping[str, Any]) -> Any:
        if not any(self._defaults.values()) and all(given.get(key) is None for key in (*self._defaults, "env")):
            return None
        from scaler._environment import Environment

        shared = Environment.of(**self._defaults)
        own = Environment.of(given.get("image"), given.get("secrets"), given.get("volumes"), given.get("env"))
        return Environment(own.image or shared.image, shared.secrets + own.secrets, shared.volumes | own.volumes)

    def _decorator(
        self,
        kind: Kind,
        settings: Settings,
        handle: Callable[[Owner], T],
        adjust: Callable[[Definition], Definition] = lambda definition: definition,
    ) -> Callable[[Any], T]:
        environment = self._environment(settings.given)

        def decorate(target: Any) -> T:
            if self._is_running:
                raise InvalidError(
                    f"the app is running, so it is too late to add {target!r}; decorate it before app.run()"
                )
            definition = adjust(define(kind, self._label, target, settings, environment))
            earlier = self._definitions.get(definition.name)
            if earlier and getattr(earlier.target, "__module__", None) != getattr(target, "__module__", None):
                raise InvalidError(f"the app has a function named {definition.name} already; give this one a name=")
            self._definitions[definition.name] = definition
            made = Owner(definition.name, self, None, definition.interface)
            made._target = target
            return handle(made)

        return decorate

    def function(self, _function: None = None, /, **options: Unpack[FunctionOptions]) -> Decorator:
        """Gives a function a pool of containers that follows its calls. `docs/apps.md` describes the options."""
        _needs_parentheses("function", _function)
        settings = Settings.of("function", FunctionOptions, options, _TIMEOUT_SECONDS)
        return self._decorator("function", settings, function.handle)

    def cls(self, _class: None = None, /, **options: Unpack[ClassOptions]) -> Callable[[type], Cls]:
        """As `function`, for a class whose containers each keep one object warm."""
        _needs_parentheses("cls", _class)
        return self._decorator("cls", Settings.of("cls", ClassOptions, options, _TIMEOUT_SECONDS), classes.handle)

    def job(self, _function: None = None, /, *, max_concurrency: int = 10, **options: Unpack[JobOptions]) -> Decorator:
        """As `function`, with a fresh process for each call, and no timeout unless it is given one."""
        _needs_parentheses("job", _function)
        settings = Settings.of("job", JobOptions, options, None)
        settings.given["single_use_containers"] = True
        settings.sizing.update(
            max_containers=whole_number("max_concurrency", max_concurrency, 1, MOST_CONTAINERS), scaledown_ms=1000
        )
        return self._decorator("function", settings, function.handle)

    def service(
        self,
        _function: None = None,
        /,
        *,
        port: int | None = None,
        min_replicas: int | None = None,
        max_replicas: int | None = None,
        target_cpu_utilization: float = 0.5,
        startup_timeout: float = 60,
        label: str | None = None,
        requires_proxy_auth: bool = False,
        **options: Unpack[Resources],
    ) -> Decorator:
        """Runs replicas of a function that serves HTTP on `port`, enough to hold their CPU use at the target."""
        from scaler._web.endpoints import web_server

        _needs_parentheses("service", _function)
        if port is None:
            raise InvalidError("@app.service() needs the port that the function listens on, as in port=8000")
        marked: Any = web_server(
            port, startup_timeout=startup_timeout, label=label, requires_proxy_auth=requires_proxy_auth
        )(lambda: None)
        members = {"": Member(endpoint=marked._scaler_endpoint._replace(kind="service")._asdict())}
        most = None if max_replicas is None else whole_number("max_replicas", max_replicas, 1, MOST_CONTAINERS)
        least = (
            min(2, most or 2)
            if min_replicas is None
            else whole_number("min_replicas", min_replicas, 1, most or MOST_CONTAINERS)
        )
        target = amount("target_cpu_utilization", target_cpu_utilization, 0.05, 0.95)
        settings = Settings.of("service", Resources, options, None)
        settings.sizing.update(min_containers=least, max_containers=most or max(least, 10))
        if "cpu" not in options:
            settings = settings._replace(room=round(target * 1000))

        def adjust(definition: Definition) -> Definition:
            interface = definition.interface._replace(members=members)
            return definition._replace(interface=interface, target_cpu=target * (options.get("cpu") or 1))

        return self._decorator("service", settings, function.handle, adjust)

    def daemon(self, _function: None = None, /, **options: Unpack[Resources]) -> Decorator:
        """Runs a function in one process for as long as the app runs, and starts it again whenever it ends."""
        _needs_parentheses("daemon", _function)
        settings = Settings.of("daemon", Resources, options, None)
        settings.sizing.update(min_containers=1, max_containers=1)
        return self._decorator("daemon", settings, function.handle)

    def local_entrypoint(self, _function: None = None, /, *, name: str | None = None) -> Callable[[T], T]:
        """Marks what `scaler run` calls, here, with the app running. Its parameters become flags."""
        _needs_parentheses("local_entrypoint", _function)

        def decorate(entrypoint: Any) -> Any:
            if not callable(entrypoint) or isinstance(entrypoint, Function | Cls):
                raise InvalidError(f"@app.local_entrypoint() goes on a plain function, and not on {entrypoint!r}")
            self._entrypoints[name or entrypoint.__name__] = entrypoint
            return entrypoint

        return decorate

    @immediate
    def run(self, *, client: Client | None = None, detach: bool = False, environment_name: str | None = None) -> Run:
        """A context manager, plain or asynchronous, in which the functions can be called. What they print is shown.

        The app stops when the block ends. With `detach`, it stops once its spawned calls have ended too.
        """
        check_environment(environment_name)
        return Run(self._running(clusters.checked_client(client), detach, deployment.fresh_key(self._label)))

    def _client(self, given: Client | None) -> Client:
        if container.is_loading:
            raise InvalidError("a container imports the app's module; put app.run() under `if __name__ == '__main__':`")
        if self._is_running:
            raise InvalidError(f"the app {self._label} is running already")
        return clusters.client_for(given)

    @contextlib.contextmanager
    def _bound(self, binding: Binding) -> Iterator[deployment.Package]:
        """The handles in its code are pickled with the key."""
        earlier, self._binding = self._binding, binding
        try:
            yield deployment.Package(clusters.client_for(binding.client), list(self._definitions.values()))
        finally:
            self._binding = earlier

    @contextlib.contextmanager
    def _running(self, given: Client | None, detach: bool, key: str) -> Iterator[App]:
        client = self._client(given)
        with self._bound(Binding(key, client, detach)) as package:
            last_log = package.store(key, "detached" if detach else "running")
            with Follower(client, key, last_log):
                clusters.of_running_apps.append(client)
                self._is_running = True
                try:
                    yield self
                finally:
                    self._is_running = False
                    clusters.of_running_apps.remove(client)
                    with contextlib.suppress(ScalerError):  # Then it goes with the client.
                        if detach:
                            deployment.let_go(client, key)
                        elif pending := deployment.stop(client, key):
                            text = f"{pending} spawned calls ended with the app; wait for them, detach it or deploy it"
                            warnings.warn(text, RuntimeWarning, stacklevel=4)

    @blocking
    def deploy(
        self, *, name: str | None = None, client: Client | None = None, environment_name: str | None = None
    ) -> App:
        """Stores the app in the cluster, in place of its earlier version. If this raises, that one goes on serving."""
        check_environment(environment_name)
        if not (name or self._name):
            raise InvalidError("an app needs a name to be deployed; write App('name'), or give the deployment one")
        key, found = checked_name("an app's name", name or self._name), self._client(clusters.checked_client(client))
        perform(clusters.warn_if_in_memory(found, "this app"))
        with self._bound(Binding(key, found)) as package:
            package.try_out(self._label, enters=deployment.exists(found, key))
            package.store(key, "deployed")
        self._binding = Binding(key, found)
        deployment.wait_for_new_version(found, key, list(self._definitions.values()))
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (self._name, self._label, self.app_id)

    def __repr__(self) -> str:
        return f"<App {self.app_id or self._label}>"


def _restore(name: str | None, label: str, key: str | None) -> App:
    app = App(name)
    app._label, app._binding = label, Binding(key) if key else None
    return app


def _needs_parentheses(decorator: str, given: object) -> None:
    if given is not None:
        raise InvalidError(
            f"@app.{decorator} needs parentheses, and takes its options by name: write @app.{decorator}()"
        )


class Run:
    def __init__(self, running: contextlib.AbstractContextManager[App]) -> None:
        self._running = running

    def __enter__(self) -> App:
        return self._running.__enter__()

    def __exit__(self, *_: object) -> None:
        self._running.__exit__(None, None, None)

    async def __aenter__(self) -> App:
        import asyncio

        return await asyncio.to_thread(self.__enter__)

    async def __aexit__(self, *_: object) -> None:
        import asyncio

        await asyncio.to_thread(self.__exit__)


def enable_output() -> contextlib.AbstractContextManager[None]:
    """For Modal's programs. What a running app's containers print is always shown."""
    return contextlib.nullcontext()
