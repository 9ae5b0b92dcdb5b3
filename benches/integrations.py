"""Compares the joblib backend with loky, and the Dask scheduler with dask.distributed, on two workers.

    .venv/bin/pip install distributed
    .venv/bin/python benches/integrations.py

Each figure is the best of three runs on warm workers. Without `distributed`, its column is left empty.
"""

import hashlib
import importlib.util
import time

import dask
import dask.array
import dask.bag
import dask.dataframe
import joblib
import numpy
import pandas
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeClassifier

import scaler.dask
import scaler.joblib

WORKERS = 2


def search(estimator, grid, rows):
    features, labels = make_classification(rows, 20, random_state=0)
    return lambda: GridSearchCV(estimator, grid, cv=4, refit=False).fit(features, labels).best_score_


def digest(number):
    return hashlib.sha256(bytes(number % 1000)).digest()[0]


def joblib_work():
    matrix = numpy.random.default_rng(0).normal(size=(500, 25_000))
    return {
        "Forest search, 12 fits": search(RandomForestClassifier(20, random_state=0), {"max_depth": [4, 8, 12]}, 3000),
        "Tree search, 400 fits": search(DecisionTreeClassifier(random_state=0), {"max_leaf_nodes": range(2, 102)}, 200),
        "500 medians of one 100 MB array": lambda: sum(
            joblib.Parallel()(joblib.delayed(lambda m, row: numpy.median(m[row]))(matrix, row) for row in range(500))
        ),
        "50,000 hashes": lambda: sum(joblib.Parallel()(map(joblib.delayed(digest), range(50_000)))),
    }


def dask_work():
    coarse = dask.array.random.default_rng(0).normal(size=(2000, 2000), chunks=1000)
    fine = dask.array.random.default_rng(0).normal(size=(1000, 1000), chunks=50)
    table = pandas.DataFrame({"key": numpy.arange(2_000_000) % 1000, "value": numpy.arange(2_000_000)})
    level = [dask.delayed(digest)(number) for number in range(512)]
    while len(level) > 1:
        level = [left + right for left, right in zip(level[::2], level[1::2], strict=True)]
    collections = {
        "Matrix product, 8 MB chunks": (coarse @ coarse.T).sum(),
        "Array reduction, 20 kB chunks": (fine + fine.T).std(),
        "Group by, 20 partitions": dask.dataframe.from_pandas(table, npartitions=20).groupby("key").value.mean().sum(),
        "Bag, 200 partitions": dask.bag.range(100_000, npartitions=200).map(digest).sum(),
        "Tree of 1,023 delayed calls": level[0],
    }
    return {name: collection.compute for name, collection in collections.items()}


def measure(work, remembers=lambda: False):
    """For each piece of work, its seconds and its result."""

    def once(run):
        # `distributed` forgets a run's results a moment after it, and until then would answer from them.
        while remembers():
            time.sleep(0.01)
        start = time.perf_counter()
        result = run()
        return time.perf_counter() - start, result

    return {name: min(once(run) for _ in range(3)) for name, run in work.items()}


def show(title, peer, ours, theirs):
    print(f"| {title}, seconds | scaler-rs | {peer} |\n|---|---|---|")
    for name, (seconds, result) in ours.items():
        assert not theirs or numpy.isclose(result, theirs[name][1]), name
        print(f"| {name} | {seconds:.3f} | {f'{theirs[name][0]:.3f}' if theirs else ''} |")
    print(flush=True)


def main():
    with scaler.Client.local(WORKERS) as client:
        with joblib.parallel_config(backend="scaler", client=client):
            ours = measure(joblib_work())
        with joblib.parallel_config(backend="loky", n_jobs=WORKERS):
            show("joblib", "loky", ours, measure(joblib_work()))
        with dask.config.set(scheduler=scaler.dask.scheduler(client)):
            ours = measure(dask_work())
    theirs = {}
    if importlib.util.find_spec("distributed"):
        import distributed

        quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        with distributed.Client(n_workers=WORKERS, threads_per_worker=1, **quiet) as peer:
            theirs = measure(dask_work(), lambda: peer.cluster.scheduler.tasks)
    show("Dask", "distributed", ours, theirs)


if __name__ == "__main__":
    main()
