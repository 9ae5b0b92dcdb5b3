"""joblib, scikit-learn and Dask give the same results here as on their own."""

import operator
import os
import threading

import dask
import dask.array
import dask.bag
import dask.dataframe
import joblib
import numpy
import pandas
import pytest
from joblib import Parallel, delayed

import scaler.dask
import scaler.joblib
from harness import eventually, run_script
from jobs import echo, fail


@pytest.fixture
def backend(client):
    with joblib.parallel_config(backend="scaler", client=client):
        yield


def test_joblib_runs_on_the_workers_in_order(client, backend):
    results = Parallel()(delayed(lambda x: (x * x, os.getpid()))(x) for x in range(3000))
    assert [square for square, _ in results] == [x * x for x in range(3000)]
    assert {pid for _, pid in results} <= {worker["pid"] for worker in client.status()["workers"]}
    assert sorted(Parallel(return_as="generator_unordered")(delayed(abs)(-x) for x in range(50))) == list(range(50))
    assert joblib.effective_n_jobs(-1) == 2


def test_a_script_can_curry_its_functions_with_toolz(programs):
    programs.hold("""
        import toolz
        OFFSET = 100
        @toolz.curry
        def total(count, step, scale=1):
            return OFFSET if count == 0 else step * scale + total(count - 1)(step, scale=scale)

        agrees(total, 2, 3)
        agrees(total(2, scale=5), 3)
        agrees(lambda: total(2)(3))
        assert call(total, 2)(3) == 106 and client.map(total(1), [1, 2]) == [101, 102]
    """)


def test_a_search_finds_what_it_finds_alone(client):
    from sklearn.datasets import make_classification
    from sklearn.model_selection import GridSearchCV
    from sklearn.tree import DecisionTreeClassifier

    features, labels = make_classification(600, 20, random_state=0)
    search = GridSearchCV(DecisionTreeClassifier(random_state=0), {"max_depth": [1, 3, 5]}, cv=3)
    alone = search.fit(features, labels).cv_results_["mean_test_score"].tolist()
    before = client.status()["tasks"]["success"]
    with joblib.parallel_config(backend="scaler", client=client):
        assert search.fit(features, labels).cv_results_["mean_test_score"].tolist() == alone
    assert client.status()["tasks"]["success"] > before


def test_a_large_array_is_sent_once_wherever_it_is(client, backend, monkeypatch):
    sizes, send = [], client.send_object
    monkeypatch.setattr(client, "send_object", lambda array: sizes.append(array.nbytes) or send(array))
    array, frame = numpy.ones(100_000), pandas.DataFrame({"a": numpy.ones(50_000)})

    def total(nested, frame):
        nested["array"][0] += 1
        return nested["array"].sum() + frame["a"].sum()

    assert Parallel(batch_size=1)(delayed(total)({"array": array}, frame=frame) for _ in range(20)) == [150_001] * 20
    assert sorted(sizes) == [400_000, 800_000]

    def stored_arrays():
        # The tests' own modules may be stored too.
        return [one for one in client.status()["storage"]["largest"] if 400_000 <= one["bytes"] < 801_000]

    eventually(lambda: not stored_arrays())


def test_arrays_that_come_and_go_are_not_confused(backend):
    arrays = (numpy.full(20_000, number) for number in range(40))
    assert Parallel(batch_size=1)(delayed(numpy.max)(array) for array in arrays) == list(range(40))


def test_a_failure_under_joblib_is_raised_and_cancels_the_rest(client, backend, gate):
    with pytest.raises(ValueError, match="boom"):
        Parallel(batch_size=1)([delayed(gate)(), delayed(fail)()])
    eventually(lambda: client.status()["tasks"]["running"] == 0)
    with pytest.raises(TypeError, match="lock"):
        Parallel(batch_size=1)(delayed(echo)(threading.Lock() if x == 30 else x) for x in range(40))


def test_a_task_can_use_the_backend_on_one_worker(lone):
    def total():
        import scaler.joblib  # noqa: F401

        with joblib.parallel_config(backend="scaler"):
            return sum(Parallel()(delayed(abs)(-x) for x in range(20)))

    assert lone.submit(total).result() == 190


def test_dask_collections_give_what_they_give_alone(client):
    array = dask.array.random.default_rng(0).normal(size=(200, 200), chunks=50)
    table = pandas.DataFrame({"key": numpy.arange(1000) % 7, "value": numpy.arange(1000)})
    frame = dask.dataframe.from_pandas(table, npartitions=5)
    bag = dask.bag.from_sequence(range(100), npartitions=6).map(lambda x: x % 5).frequencies()
    tree = dask.delayed(sum)([dask.delayed(round)(x / 3, ndigits=1) for x in range(10)])
    collections = (
        (array @ array.T).std(axis=0),
        frame.groupby("key").value.mean(),
        frame.sort_values("value"),
        bag,
        tree,
    )
    alone = [collection.compute(scheduler="sync") for collection in collections]
    with dask.config.set(scheduler=scaler.dask.scheduler(client)):
        ours = [collection.compute() for collection in collections]
        assert array.persist().sum().compute() == array.sum().compute(scheduler="sync")
        assert dask.compute(tree, tree, 3) == (alone[4], alone[4], 3)
    assert ours[0].tolist() == alone[0].tolist()
    assert ours[1].equals(alone[1]) and ours[2].equals(alone[2]) and ours[3:] == alone[3:]
    assert "round" in {function["name"] for function in client.status()["functions"]}


def test_a_plain_dask_graph_keeps_its_aliases_and_its_data(client):
    get = scaler.dask.scheduler(client)
    graph = {
        "a": 1,
        "b": "a",
        ("c", 0): (operator.add, "b", (len, "text")),
        "d": dask.task_spec.DataNode("d", (abs, 1)),
    }
    assert get(graph, [["b", ("c", 0)], "d"]) == ((1, 5), (abs, 1))
    with pytest.raises(KeyError, match="lacks"):
        get(graph, "e")
    with pytest.raises(ValueError, match="boom"):
        dask.delayed(echo)(dask.delayed(fail)()).compute(scheduler=get)


def test_the_adapters_name_a_wrong_client():
    with pytest.raises(TypeError, match=r"scaler\.Client"):
        scaler.dask.scheduler("tcp://127.0.0.1:2345")
    with pytest.raises(TypeError, match=r"scaler\.Client"):
        joblib.parallel_config(backend="scaler", client="tcp://127.0.0.1:2345")


@pytest.mark.parametrize(("library", "old", "least"), [("dask", "2024.12.1", "2025.1"), ("joblib", "1.2.0", "1.3")])
def test_a_library_that_is_too_old_is_named(library, old, least, tmp_path):
    ended = run_script(f"import {library}; {library}.__version__ = {old!r}; import scaler.{library}", tmp_path)
    assert f"ImportError: scaler.{library} needs {library} {least} or later, and this is {old}" in ended.stderr


def test_the_backend_takes_batches_as_joblib_gave_them_before_1_5(client, monkeypatch):
    backend = scaler.joblib.ScalerBackend(client)
    monkeypatch.setattr(backend, "submit", backend.apply_async)
    assert Parallel(backend=backend)(delayed(abs)(-x) for x in range(5)) == list(range(5))


def test_the_libraries_are_imported_only_on_use(tmp_path):
    ended = run_script("import sys, scaler; print({'dask', 'joblib', 'numpy'} & set(sys.modules))", tmp_path)
    assert ended.stdout == "set()\n", ended.stderr
