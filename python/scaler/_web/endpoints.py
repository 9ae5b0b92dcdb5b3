"""The decorators that make a function or a method a web endpoint."""

from __future__ import annotations

import contextlib
import inspect
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

from scaler import _annotations
from scaler._errors import InvalidError

F = TypeVar("F", bound=Callable[..., Any])

_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS")
_LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}")


class Endpoint(NamedTuple):
    """How a function serves HTTP."""

    kind: Literal["fastapi_endpoint", "asgi_app", "wsgi_app", "web_server", "service"]
    label: str | None = None
    requires_token: bool = False
    method: str = "GET"
    docs: bool = False
    port: int | None = None
    startup_timeout: float = 0


def fastapi_endpoint(
    _function: None = None,
    /,
    *,
    method: str = "GET",
    label: str | None = None,
    docs: bool = False,
    requires_proxy_auth: bool = False,
    custom_domains: None = None,
) -> Callable[[F], F]:
    """Serves the function as a FastAPI route. With `docs`, its interactive documentation is at `/docs`. For example::

    @app.function()
    @scaler.fastapi_endpoint(method="POST")
    def reverse(payload: dict) -> dict:
        return {"reply": payload["text"][::-1]}
    """
    if not isinstance(method, str) or method.upper() not in _METHODS:
        raise InvalidError(f"method must be one of {', '.join(_METHODS)}, not {method!r}; for several, use asgi_app")
    endpoint = Endpoint("fastapi_endpoint", label, requires_proxy_auth, method.upper(), _flag("docs", docs))
    return _decorator(endpoint, _function, custom_domains)


def asgi_app(
    _function: None = None,
    /,
    *,
    label: str | None = None,
    requires_proxy_auth: bool = False,
    custom_domains: None = None,
) -> Callable[[F], F]:
    """Serves the ASGI application that the function returns, such as a `FastAPI`. Each container calls it once."""
    return _decorator(Endpoint("asgi_app", label, requires_proxy_auth), _function, custom_domains)


def wsgi_app(
    _function: None = None,
    /,
    *,
    label: str | None = None,
    requires_proxy_auth: bool = False,
    custom_domains: None = None,
) -> Callable[[F], F]:
    """Serves the WSGI application that the function returns, such as a `Flask`. Each container calls it once."""
    return _decorator(Endpoint("wsgi_app", label, requires_proxy_auth), _function, custom_domains)


def web_server(
    port: int,
    *,
    startup_timeout: float = 5,
    label: str | None = None,
    requires_proxy_auth: bool = False,
    custom_domains: None = None,
) -> Callable[[F], F]:
    """Serves whatever the function starts on `port`. That has `startup_timeout` seconds to listen once it returns::

    @app.function()
    @scaler.web_server(8000)
    def files():
        subprocess.Popen(["python", "-m", "http.server", "8000"])
    """
    if callable(port):
        raise InvalidError("web_server needs the port that the server listens on: write @web_server(8000)")
    is_number = isinstance(startup_timeout, int | float) and not isinstance(startup_timeout, bool)
    if not (is_number and 0 < startup_timeout < float("inf")):
        raise InvalidError(f"startup_timeout must be a number of seconds above 0, not {startup_timeout!r}")
    endpoint = Endpoint(
        "web_server", label, requires_proxy_auth, port=_checked_port(port), startup_timeout=startup_timeout
    )
    return _decorator(endpoint, None, custom_domains)


def _checked_port(port: object) -> int:
    if not isinstance(port, int) or isinstance(port, bool) or not 0 < port < 65536:
        raise InvalidError(f"port must be a whole number from 1 to 65535, not {port!r}")
    return port


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InvalidError(f"{name} must be True or False, not {value!r}")
    return value


def _decorator(endpoint: Endpoint, positional: object, custom_domains: object) -> Callable[[F], F]:
    kind, label = endpoint.kind, endpoint.label
    if callable(positional):
        raise InvalidError(f"{kind} needs parentheses: write @{kind}()")
    if positional is not None:
        raise InvalidError(f"{kind} takes its options by name, so {positional!r} needs one")
    if custom_domains:
        raise InvalidError(f"{kind} cannot honour custom_domains: point a reverse proxy at the endpoint's URL instead")
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise InvalidError(
            f"label must be up to 63 letters, digits, dots, dashes and underscores, beginning with a letter or digit, "
            f"not {label!r}"
        )
    _flag("requires_proxy_auth", endpoint.requires_token)

    def decorate(function: F) -> F:
        _check_function(function, kind)
        if kind == "fastapi_endpoint":
            # A function that travels by value takes along only the names that its body uses.
            with contextlib.suppress(NameError):
                function.__annotations__ = inspect.get_annotations(function, eval_str=True)
        function._scaler_endpoint = endpoint  # type: ignore[attr-defined]
        return function

    return decorate


def _check_function(function: object, kind: str) -> None:
    if not inspect.isfunction(function):
        raise InvalidError(f"@{kind} goes on a function or a method, below @app.function(), and not on {function!r}")
    name = function.__qualname__
    if hasattr(function, "_scaler_endpoint"):
        raise InvalidError(f"{name} is already a web endpoint; write another function for @{kind}")
    if kind == "fastapi_endpoint":
        return
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise InvalidError(f"{name} must not be a generator: @{kind} calls it once, to set the server up")
    is_method = not name.rpartition(".")[0].endswith("<locals>") and "." in name
    try:
        _annotations.signature(function).bind(*[None] * is_method)
    except TypeError:
        raise InvalidError(
            f"{name} must take {'only self' if is_method else 'no arguments'}: @{kind} calls it once, to set the "
            f"server up; to take arguments from each request, use @fastapi_endpoint()"
        ) from None
