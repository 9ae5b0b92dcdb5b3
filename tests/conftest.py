import itertools
import os
import signal

import pytest

from harness import Cluster, eventually
from jobs import Gate
from programs import Programs
from scaler import Client, SchedulerClusterCombo

# A shell's background job ignores SIGINT, and so would every process that the tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def own_token(tmp_path_factory):
    """Keeps the tests away from the user's token and cluster."""
    for name in [name for name in os.environ if name.startswith("SCALER_")]:
        del os.environ[name]
    os.environ["XDG_CONFIG_HOME"] = str(tmp_path_factory.mktemp("config"))
    os.environ["XDG_DATA_HOME"] = str(tmp_path_factory.mktemp("data"))
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def imaginary_gpus():
    """Lets a manager offer up to 100 GPUs, whichever this machine has."""
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(map(str, range(100)))
    for name in ("HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        os.environ.pop(name, None)


@pytest.fixture(scope="module")
def shared_cluster():
    with SchedulerClusterCombo(2, logging_level="WARNING") as cluster:
        yield cluster


@pytest.fixture
def client(shared_cluster):
    """A new client of a cluster with two workers."""
    with Client(shared_cluster.get_address()) as client:
        eventually(lambda: client.status()["tasks"]["running"] == 0)
        yield client


@pytest.fixture
def lone():
    """A client with one worker to itself."""
    with Client.local(1) as client:
        yield client


@pytest.fixture(scope="module")
def one_worker(tmp_path_factory):
    """A cluster whose worker knows nothing of the programs that use it."""
    with Cluster(tmp_path_factory.mktemp("one-worker")) as cluster:
        cluster.scheduler()
        cluster.manager()
        cluster.client(workers=1)
        yield cluster


@pytest.fixture
def programs(one_worker, tmp_path):
    return Programs(one_worker.address, tmp_path / "project")


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        yield cluster


@pytest.fixture
def new_gate(tmp_path):
    numbers = itertools.count()
    return lambda: Gate(tmp_path / f"gate-{next(numbers)}")


@pytest.fixture
def gate(new_gate):
    return new_gate()
