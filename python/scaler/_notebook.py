"""What a notebook shows for a client, a future and a cluster."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from scaler._errors import ScalerError
from scaler._serialization import as_text
from scaler._serialization.exceptions import message_of

if TYPE_CHECKING:
    from scaler._client import Client
    from scaler._cluster import SchedulerClusterCombo
    from scaler._future import ScalerFuture

_CELL_CHARACTERS = 500


def of_client(client: Client) -> str:
    if client._is_disconnected:
        return _table("Client", {"Address": client.address, "State": "disconnected"})
    try:
        status = client.status()
    except ScalerError as error:
        return _table("Client", {"Address": client.address, "State": error})
    slots = sum(manager["slots"] for manager in status["managers"])
    tasks = ", ".join(f"{count:,} {state}" for state, count in status["tasks"].items() if count)
    rows = {
        "Address": client.address,
        "Managers": len(status["managers"]),
        "Workers": f"{len(status['workers'])} of {slots}",
        "Tasks": tasks or "none yet",
    }
    return _table("Client", rows)


def of_future(future: ScalerFuture[Any]) -> str:
    try:
        rows = {name.capitalize(): value for name, value in future.status().items() if value}
    except ScalerError as error:
        rows = {"State": error}
    if rows["State"] in ("success", "failed"):
        rows["Duration"] = f"{future.profiling_info().duration_s:.3g} s"
        if (failure := future.exception()) is None:
            rows["Type"] = type(future.result()).__qualname__
        else:
            rows["Error"] = f"{type(failure).__qualname__}: {message_of(failure)}"
    return _table(f"Future {future._handle.id}", rows)


def of_cluster(cluster: SchedulerClusterCombo) -> str:
    state = "running" if cluster._embedded.process.poll() is None else "stopped"
    return _table("Cluster", {"Address": cluster.get_address(), "State": state, "Workers": cluster._n_workers})


def _table(title: str, rows: Mapping[str, object]) -> str:
    # A notebook typesets what stands between dollar signs, except under these classes.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><tr><th colspan="2" style="text-align:left">{title}</th></tr>'
        + "".join(f'<tr><th>{name}</th><td style="text-align:left">{_cell(rows[name])}</td></tr>' for name in rows)
        + "</table>"
    )


def _cell(value: object) -> str:
    text = as_text(value)
    return html.escape(text if len(text) <= _CELL_CHARACTERS else f"{text[:_CELL_CHARACTERS]}…")
