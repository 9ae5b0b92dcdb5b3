"""A provider whose machines are processes here, with a directory as the service's records."""

import os
import signal
import subprocess
from pathlib import Path

from harness import is_gone
from scaler.providers import Instance, Provider, ProviderError


class Local(Provider):
    """A file in its directory makes it `refuse`, `crash` after a launch, or launch a machine that is `mute`."""

    def __init__(self, context):
        super().__init__(context)
        self._directory = Path(context.options["directory"])

    def launch(self, launch):
        print("a provider may print")
        if (self._directory / "refuse").exists():
            raise ProviderError(f"the quota is used up, says {self.context.token}")
        is_mute = (self._directory / "mute").exists()
        command = ["sleep", "100"] if is_mute else [self.context.executable, *launch.arguments]
        process = subprocess.Popen(command, start_new_session=True)
        (self._directory / f"{launch.name}.{process.pid}").touch()
        if (self._directory / "crash").exists():
            (self._directory / "crash").unlink()
            os._exit(3)
        return str(process.pid)

    def list(self):
        for path in self._directory.glob(f"{self.context.tag}*"):
            name, pid = path.name.split(".")
            yield Instance(pid, name, "ended" if is_gone(int(pid)) else "running")

    def terminate(self, ids):
        for instance in self.list():
            if instance.id in ids and instance.state != "ended":
                os.kill(int(instance.id), signal.SIGTERM)
