"""Under joblib, a task's writes to a memmap reach its file, or the call is refused. It needs root."""

import os
import tempfile
import types

import joblib
import numpy
import pytest
from joblib import Parallel, delayed
from numpy.lib.stride_tricks import as_strided

import scaler.joblib  # noqa: F401
from harness import with_private_directory

VIEWS = {
    "whole": lambda array: array,
    "slice": lambda array: array[2:5],
    "column": lambda array: array[:, 3],
    "backwards": lambda array: array[::-2, ::-3],
    "transposed": lambda array: array.T,
    "plain array": lambda array: numpy.asarray(array)[1:],
    "strided": lambda array: as_strided(array[1:], (3,), (16,)),
    "of a buffer": lambda array: numpy.frombuffer(array.reshape(-1, order="A").data, offset=8),
}


@pytest.fixture
def backend(client):
    with joblib.parallel_config(backend="scaler", client=client):
        yield


@pytest.fixture
def path(tmp_path):
    (tmp_path / "files").mkdir()
    return tmp_path / "files" / "out"


def fill(out, index):
    out[index] = index + 1


def fill_all(out):
    Parallel()(delayed(fill)(out, index) for index in range(len(out)))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", VIEWS)
def test_writes_through_any_view_reach_the_file(backend, path, name, order):
    out = numpy.memmap(path, float, "w+", offset=5000, shape=(6, 8), order=order)
    expected = numpy.zeros((6, 8), order=order)
    for index in range(len(view := VIEWS[name](expected))):
        fill(view, index)

    fill_all(VIEWS[name](out))

    assert out.tolist() == expected.tolist()
    assert path.read_bytes() == bytes(5000) + expected.tobytes("A")


def test_a_large_memmap_is_found_in_arguments_and_closures_and_stays_a_memmap(backend, path):
    out = numpy.lib.format.open_memmap(path, "w+", [("a", "i4"), ("b", "f8")], (50_000,))

    def write(nested):
        column = nested["in"][0].column
        column[:], out["a"] = 2, 1
        column.flush()
        return type(column), os.fspath(column.filename)

    found = Parallel()([delayed(write)({"in": [types.SimpleNamespace(column=out["b"])]})])

    assert found == [(numpy.memmap, str(path))]
    assert set(numpy.load(path).tolist()) == {(1, 2.0)}


def test_the_slices_in_a_batch_share_one_descriptor(backend, path):
    def descriptors(_):
        return sum(os.path.realpath(entry) == str(path) for entry in os.scandir("/proc/self/fd"))

    out = numpy.memmap(path, float, "w+", shape=(500, 2))
    assert Parallel()([delayed(descriptors)(list(out))]) == [1]


def test_copies_and_private_mappings_leave_the_file_alone(backend, path):
    out = numpy.memmap(path, float, "w+", shape=4)
    for private in (out.copy(), out + 1, out[[0, 1]], numpy.memmap(path, float, "c")):
        fill_all(private)
    assert out.tolist() == [0] * 4


def test_a_file_that_has_no_path_is_refused(backend, path):
    with tempfile.TemporaryFile() as file, pytest.raises(ValueError, match=r"has no name.*return their values"):
        fill_all(numpy.memmap(file, float, "w+", shape=4))

    out = numpy.memmap(path, float, "w+", shape=4)
    path.unlink()
    with pytest.raises(ValueError, match="is no longer at"):
        fill_all(out)


def test_a_worker_with_other_files_refuses_to_write_and_reads_a_copy(cluster, path):
    cluster.scheduler()
    cluster.manager(prefix=with_private_directory(path.parent))
    client = cluster.client(workers=1)
    out = numpy.memmap(path, float, "w+", shape=4)
    out[:] = 5

    with joblib.parallel_config(backend="scaler", client=client):
        with pytest.raises(ValueError, match=r'cannot open it \(No such file.*writes would be lost.*mode="r"'):
            fill_all(out)

        client.submit(path.write_bytes, path.read_bytes()).result()
        with pytest.raises(ValueError, match="has another file at that path"):
            fill_all(out[1:])

        readable = (numpy.memmap(path, float, "r"), numpy.memmap(path, float, "c"), numpy.array(out))
        assert Parallel()(delayed(sum)(array) for array in readable) == [20] * 3


def test_a_worker_of_another_machine_refuses_a_file_that_it_shares(cluster, path, tmp_path):
    (boot_id := tmp_path / "boot_id").write_text("that of another kernel\n")
    script = 'mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"'
    cluster.scheduler()
    cluster.manager(prefix=("unshare", "--mount", "sh", "-c", script, boot_id))

    with (
        joblib.parallel_config(backend="scaler", client=cluster.client(workers=1)),
        pytest.raises(ValueError, match="is on another machine"),
    ):
        fill_all(numpy.memmap(path, float, "w+", shape=4))
