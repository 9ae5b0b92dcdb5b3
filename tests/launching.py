"""Starts managers that launch others, and reads what the cluster says of them."""

import os
from pathlib import Path

SERVICES = Path(__file__).parent / "services"


def launcher(cluster, kind, *arguments, cooldown=600, **environment):
    """Starts a manager named `grid`, and waits until it has joined."""
    pacing = ("--poll-interval-seconds", 0.3, "-sdc", cooldown, "-dts", 20)
    command = ("scaler_worker_manager", kind, cluster.address, "-wmi", "grid", *pacing, *arguments)
    return cluster.run(*command, **environment).expect("connected to the scheduler")


def launches(client):
    """The slots of each launched manager that has any."""
    managers = client.status()["managers"]
    return {one["name"]: one["slots"] for one in managers if one["name"].startswith("scaler-grid-") and one["slots"]}


def problem(client):
    return "".join(manager["problem"] for manager in client.status()["managers"])


def token():
    return Path(os.environ["XDG_CONFIG_HOME"], "scaler", "token").read_text().strip()
