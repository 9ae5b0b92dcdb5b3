"""Retries a flaky task, stops a stuck one, and keeps a map's errors as values."""

import tempfile
import time
from pathlib import Path

from scaler import Client, TaskTimeoutError


def flaky(marker):
    if not marker.exists():
        marker.touch()
        raise ConnectionError("the first attempt fails")
    return "fetched"


with Client.local() as client, tempfile.TemporaryDirectory() as directory:
    future = client.options(retries=2).submit(flaky, Path(directory, "tried"))
    print(future.result(), "in", future.status()["attempts"], "attempts")

    try:
        client.options(timeout=0.2, name="stuck").submit(time.sleep, 600).result()
    except TaskTimeoutError as error:
        print("stopped:", error)

    print(client.options(priority=10).map(lambda x: 6 // x, [1, 0, 2], return_exceptions=True))
