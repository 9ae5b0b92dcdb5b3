"""What the AWS providers share: clients, their errors, and the token's place in Parameter Store."""

from __future__ import annotations

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from scaler.providers import Context, ProviderError

UNNEEDED = "Scaler no longer needs it"
_DEFAULT_EXECUTION_ROLE = "ecsTaskExecutionRole"
_SECRET = "SCALER_TOKEN"


def require(module: str, package: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        command = f"{sys.executable} -m pip install {package}"
        raise ProviderError(f"this type needs {package}, from the extra scaler-rs[{extra}]\n  hint: run `{command}`")


def batches(items: Sequence[str], size: int) -> Iterator[Sequence[str]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def for_each(ids: Sequence[str], end: Callable[[str], object]) -> None:
    """One refusal does not hold up the rest. Nor is it ignored: what AWS cannot find may only be too new."""
    refusals = []
    for id_ in ids:
        try:
            end(id_)
        except AwsRefusal as refusal:
            refusals.append(refusal)
    if refusals:
        raise refusals[0]


class AwsRefusal(ProviderError):
    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    from botocore import exceptions

    try:
        yield
    except exceptions.ClientError as error:
        metadata = error.response.get("ResponseMetadata", {})
        # An earlier attempt, whose answer was lost, may have succeeded.
        if metadata.get("HTTPStatusCode", 500) >= 500 or metadata.get("RetryAttempts"):
            raise OSError(str(error)) from None
        raise AwsRefusal(str(error), error.response["Error"].get("Code", "")) from None
    except (exceptions.ConnectionError, exceptions.HTTPClientError) as error:
        raise OSError(str(error)) from None
    except exceptions.BotoCoreError as error:
        raise ProviderError(str(error)) from None


class Account:
    """One region of an account. Nothing is asked of AWS until it is needed, so a mistake can be put right meanwhile."""

    def __init__(self, context: Context) -> None:
        require("boto3", "boto3", "aws")
        self._context = context
        self._session: Any = None
        self._clients: dict[str, Any] = {}
        self.token_parameter = f"/scaler/{context.tag}/token"

    @property
    def region(self) -> str:
        return str(self._client("ssm").meta.region_name)

    def call(self, service: str, operation: str, **parameters: object) -> Any:
        with _translated():
            return getattr(self._client(service), operation)(**parameters)

    def collect(self, service: str, operation: str, key: str, **parameters: object) -> list[Any]:
        """What is under `key`, from every page."""
        with _translated():
            pages = self._client(service).get_paginator(operation).paginate(**parameters)
            return [item for page in pages for item in page.get(key, ())]

    def _client(self, service: str) -> Any:
        import boto3
        from botocore.config import Config

        options = self._context.options
        if service not in self._clients:
            with _translated():
                session = self._session or boto3.Session(
                    aws_access_key_id=options.get("aws_access_key_id"),
                    aws_secret_access_key=options.get("aws_secret_access_key"),
                    region_name=options["aws_region"],
                    profile_name=options.get("aws_profile"),
                )
                # The standard mode backs off when it is throttled.
                retries = {"mode": "standard", "total_max_attempts": 4}
                client = session.client(service, config=Config(retries=retries, connect_timeout=10, read_timeout=30))
                # A client keeps the credentials that it was made with, even if there were none.
                if session.get_credentials() is None:
                    return client
            self._session, self._clients[service] = session, client
        return self._clients[service]

    def store_token(self) -> str:
        """Returns the parameter's ARN."""
        name = self.token_parameter
        self.call("ssm", "put_parameter", Name=name, Value=self._context.token, Type="SecureString", Overwrite=True)
        return self._arn("ssm", self.region, f"parameter{name}")

    def remove_token(self) -> None:
        try:
            if self._context.token:
                self.call("ssm", "delete_parameter", Name=self.token_parameter)
        except AwsRefusal as refusal:
            if refusal.code != "ParameterNotFound":
                raise

    def with_token(self, secrets: Sequence[dict[str, str]]) -> list[dict[str, str]]:
        """A container's secrets, and the token."""
        if not self._context.token:
            return list(secrets)
        return [*(s for s in secrets if s["name"] != _SECRET), {"name": _SECRET, "valueFrom": self.store_token()}]

    def execution_role(self, inherited: str | None) -> str:
        role: str = self._context.options["execution_role"] or inherited or _DEFAULT_EXECUTION_ROLE
        return role if role.startswith("arn:") else self._arn("iam", "", f"role/{role}")

    def _arn(self, service: str, region: str, resource: str) -> str:
        _, partition, _, _, account, _ = self.call("sts", "get_caller_identity")["Arn"].split(":", 5)
        return f"arn:{partition}:{service}:{region}:{account}:{resource}"
