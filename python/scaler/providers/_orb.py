"""Asks the Open Resource Broker for one EC2 instance at a time."""

from __future__ import annotations

import asyncio
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from scaler.providers import ProviderError


class Broker:
    def __init__(self, profile: str | None, dump_directory: str | None) -> None:
        self._profile = profile
        self._dump_directory = dump_directory
        self._runner = asyncio.Runner()
        self._client: Any = None
        # Left to itself, the broker keeps its files beside the virtual environment.
        self._directory = tempfile.TemporaryDirectory(prefix="scaler-orb-")
        os.environ["ORB_ROOT_DIR"] = self._directory.name
        os.environ["ORB_LOG_CONSOLE_ENABLED"] = "false"

    def request_machine(self, region: str, name: str, template: dict[str, object]) -> str:
        """Returns the instance's id."""
        return self._runner.run(self._request(region, name, template))

    async def _request(self, region: str, name: str, template: dict[str, object]) -> str:
        client = self._client = self._client or await self._connect(region)
        self._dump("template", template)
        fields = {key: value for key, value in template.items() if value is not None}
        created = await client.create_template(name, "RunInstances", provider_type="aws", **fields)
        if created.get("validation_errors"):
            raise ProviderError(f"the broker refuses the template: {created['validation_errors']}")
        try:
            request = await client.request_machines(name, 1)
            (status,) = (await client.get_request_status([request["request_id"]]))["requests"]
        finally:
            await client.delete_template(name)
        if ids := status.get("machine_ids"):
            return str(ids[0])
        raise OSError(status.get("message") or f"the broker's request is {status.get('status')}")

    async def _connect(self, region: str) -> Any:
        from orb import ORBClient

        # Without the key it would ask for a profile named `default`, and so ignore credentials in the environment.
        settings = {"region": region, "profile": self._profile}
        configuration = {
            "provider": {"providers": [{"name": "aws", "type": "aws", "enabled": True, "config": settings}]},
            "scheduler": {"type": "default"},
            # Otherwise the user data would pass through a template engine.
            "native_spec": {"enabled": False},
        }
        self._dump("configuration", configuration)
        # It complains if there is no file, even when it is handed the same.
        path = Path(self._directory.name, "config", "config.json")
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(configuration))
        client = ORBClient(provider="aws", app_config=configuration)
        await client.initialize()
        return client

    def _dump(self, name: str, value: object) -> None:
        if self._dump_directory:
            Path(self._dump_directory).mkdir(parents=True, exist_ok=True)
            Path(self._dump_directory, f"orb-{name}.json").write_text(json.dumps(value, indent=2))
