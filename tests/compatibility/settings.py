"""The old import paths, a custom serializer and capabilities."""

import zlib

import cloudpickle
from scaler.client.client import Client
from scaler.client.future import ScalerFuture
from scaler.client.object_reference import ObjectReference
from scaler.client.serializer.default import DefaultSerializer
from scaler.client.serializer.mixins import Serializer
from scaler.config.common.security import SecurityConfig
from scaler.config.section.scheduler import PolicyConfig
from scaler.utility.network_util import get_available_tcp_port
from scaler.worker.agent.processor.processor import Processor
from stage import cluster, show

import scaler


class Shouting(Serializer):
    """Changes every string, so that its use shows."""

    @staticmethod
    def serialize(obj):
        return zlib.compress(cloudpickle.dumps(obj + "!" if isinstance(obj, str) else obj))

    @staticmethod
    def deserialize(payload):
        return cloudpickle.loads(zlib.decompress(payload))


def echo(value):
    return value


def is_in_task():
    return Processor.get_current_processor() is not None


def main(address):
    show("same classes", lambda: (Client, ScalerFuture) == (scaler.Client, scaler.ScalerFuture))
    show("credentials", SecurityConfig().has_credentials)
    show("default serializer", lambda: DefaultSerializer.deserialize(DefaultSerializer.serialize([1])))
    with Client(address=address, serializer=Shouting()) as client:
        show("serialized call", lambda: client.submit(echo, "a").result())
        show("serialized object", lambda: client.submit(echo, client.send_object("a")).result())
        show("serialized graph", lambda: client.get({"a": "a", "b": (echo, "a"), "c": (echo, "b")}, ["c"]))
        show("serialized failure", lambda: client.submit(lambda: 1 / 0).result())
    with Client(address=address) as client:
        gpu = {"gpu": -1}
        show("reference", lambda: isinstance(client.send_object(1), ObjectReference))
        show("in a task", lambda: (is_in_task(), client.submit(is_in_task).result()))
        show("capable call", lambda: client.submit_verbose(echo, (1,), {}, capabilities=gpu).result())
        show("amount", lambda: client.submit_verbose(echo, (1,), {}, capabilities={"gpu": 10}).result())
        show("capable map", lambda: client.map(echo, [1, 2], capabilities=gpu))
        show("capable graph", lambda: client.get({"a": 1, "b": (echo, "a")}, ["b"], capabilities=gpu))
        show("incapable call", lambda: client.submit_verbose(echo, (1,), {}, capabilities={"tpu": -1}).result(0.5))


if __name__ == "__main__":
    policy = PolicyConfig(policy_engine_type="simple", policy_content="allocate=capability; scaling=no")
    requested = f"tcp://127.0.0.1:{get_available_tcp_port()}"
    with cluster(address=requested, per_worker_capabilities={"gpu": -1}, scaler_policy=policy) as address:
        show("address", lambda: address == requested)
        main(address)
