"""Dask's shuffles keep every row, once, on workers that share no temporary directory. It needs root."""

import os

import dask
import dask.bag
import dask.dataframe
import numpy
import pandas
import pytest
from dask.graph_manipulation import bind, clone
from dask.task_spec import Task, TaskRef
from pandas.testing import assert_frame_equal

import scaler.dask
from harness import Cluster, with_private_directory

TABLE = pandas.DataFrame(
    {
        "row": numpy.arange(2000),
        "book": numpy.arange(2000) * 7919 % 101,
        "desk": [f"desk {row % 13}" for row in range(2000)],
        "side": pandas.Categorical(["buy", "sell"] * 1000),
        "day": pandas.date_range("2020-01-01", periods=2000, tz="Europe/London"),
    }
)
WORDS = [f"word {number % 37}" for number in range(500)]

QUERIES = {
    "set_index": lambda frame: frame.set_index("book"),
    "shuffle": lambda frame: frame.shuffle("desk"),
    "explicit": lambda frame: frame.shuffle("book", shuffle_method="disk"),
    "empty partitions": lambda frame: frame.shuffle("side", npartitions=9),
    "no rows": lambda frame: frame[frame.row < 0].shuffle("book"),
    "some partitions": lambda frame: frame.shuffle("book").partitions[[1, 3]],
    "twice": lambda frame: frame.shuffle("book").map_partitions(pandas.DataFrame.copy).shuffle("desk"),
    "merge": lambda frame: frame.merge(frame[frame.row % 50 == 0], on="book", broadcast=False),
    "sort_values": lambda frame: frame.sort_values("book"),
    "aggregate": lambda frame: frame.groupby("book").agg({"row": "sum"}, split_out=3, shuffle_method="disk"),
    "median": lambda frame: frame.groupby("desk").row.median().to_frame(),
    "series": lambda frame: frame.book.shuffle(on_index=True).to_frame(),
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture(scope="module")
def apart(tmp_path_factory, scratch):
    """A client of two managers, each with its own temporary directory and its own hashes of strings."""
    with Cluster(tmp_path_factory.mktemp("apart")) as cluster:
        cluster.scheduler()
        for seed in "12":
            cluster.manager(prefix=with_private_directory(scratch), TMPDIR=str(scratch), PYTHONHASHSEED=seed)
        yield cluster.client(workers=2)


@pytest.fixture
def get(apart, scratch):
    """The scheduler. Whichever workers it happened to use, it must have left their directories alone."""
    with dask.config.set(temporary_directory=str(scratch)):
        yield scaler.dask.scheduler(apart)
    assert apart.map(os.listdir, [scratch] * 4) == [[]] * 4


def frame_of(partitions=5):
    return dask.dataframe.from_pandas(TABLE, npartitions=partitions)


def assert_same_rows(found, expected):
    def ordered(table):
        return table.sort_values(list(table.columns)).sort_index(kind="stable")

    assert_frame_equal(ordered(found), ordered(expected))


@pytest.mark.parametrize("name", QUERIES)
def test_a_data_frame_keeps_its_rows(get, name):
    found, expected = (QUERIES[name](frame_of()).compute(scheduler=scheduler) for scheduler in (get, "sync"))
    if name == "merge":
        # The index only counts rows within each partition.
        found.index = expected.index = [0] * len(expected)
    assert_same_rows(found, expected)


def test_the_first_of_duplicate_rows_is_the_one_that_stays(get):
    unique = frame_of(12).drop_duplicates("book", split_out=3, shuffle_method="disk")
    assert sorted(unique.compute(scheduler=get).row) == list(TABLE.drop_duplicates("book").row)


@pytest.mark.filterwarnings("ignore:Computing mixed collections")
def test_it_does_not_matter_how_the_scheduler_is_given_or_when_the_graph_was_lowered(get):
    shuffled = frame_of().shuffle("book")
    with dask.config.set(scheduler=get):
        configured = shuffled.compute()
    for found in (
        configured,
        dask.compute(shuffled, dask.delayed(1), scheduler=get)[0],
        shuffled.persist(scheduler=get).compute(scheduler="sync"),
        shuffled.optimize().compute(scheduler=get),
        pandas.concat(dask.compute(*shuffled.to_delayed(), scheduler=get)),
        pandas.concat(get(dict(shuffled.optimize().dask), shuffled.optimize().__dask_keys__())),
    ):
        assert_same_rows(found, frame_of().compute(scheduler="sync"))


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (1, 4), (4, 1), (6, 5), (40, 70)])
def test_a_bag_has_each_group_once_and_whole(get, inputs, outputs):
    bag = dask.bag.from_sequence(WORDS, npartitions=inputs)
    groups = bag.groupby(str.upper, npartitions=outputs)
    expected = sorted((word.upper(), [word] * WORDS.count(word)) for word in set(WORDS))
    assert sorted(groups.compute(scheduler=get)) == expected

    regrouped = (
        groups.map(lambda group: len(group[1])).groupby(int, shuffle="disk").starmap(lambda _, sizes: sum(sizes))
    )
    assert regrouped.sum().compute(scheduler=get) == len(WORDS)


def test_a_shuffle_is_found_in_a_graph_that_was_cloned_renamed_or_fused(get):
    groups = dask.bag.from_sequence(WORDS, npartitions=3).groupby(len).starmap(lambda _, words: len(words))
    for changed in (clone(groups), bind(groups, dask.delayed(abs)(1)), *dask.optimize(groups)):
        assert changed.sum().compute(scheduler=get) == len(WORDS)
    for fuses in (False, True):
        with dask.config.set({"optimization.fuse.delayed": fuses}):
            assert dask.delayed(sum)(groups).compute(scheduler=get) == len(WORDS)
    assert dask.delayed(len)(frame_of().shuffle("book")).compute(scheduler=get) == len(TABLE)


def test_a_users_own_task_may_be_named_like_a_store(get):
    partd = dask.delayed(abs, name="partd")(-1)
    assert (partd + 1).compute(scheduler=get) == 2


def test_many_partitions_keep_their_order_and_take_far_fewer_tasks_than_pairs(get, apart):
    before = apart.status()["tasks"]["success"]
    numbers = dask.bag.from_sequence(range(5000), npartitions=200)
    groups = numbers.groupby(lambda number: number % 300).compute(scheduler=get)
    assert dict(groups) == {rest: list(range(rest, 5000, 300)) for rest in range(300)}
    assert apart.status()["tasks"]["success"] - before < 200 * 200 / 4


def test_a_writer_that_runs_twice_adds_its_rows_once(lone, tmp_path):
    def parity(number):
        if number == 7 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return number % 2

    groups = dask.bag.from_sequence(range(10), npartitions=2).groupby(parity, blocksize=1)
    found = groups.compute(scheduler=scaler.dask.scheduler(lone))
    assert dict(found) == {0: [0, 2, 4, 6, 8], 1: [1, 3, 5, 7, 9]}


def test_a_disk_shuffle_in_an_unknown_form_is_refused_with_the_remedy(get):
    store = ("partd-0123456789abcdef0123456789abcdef",)
    graph = {store: Task(store, dict), "rows": Task("rows", len, TaskRef(store))}
    with pytest.raises(ValueError, match=r"local directory.*dataframe\.shuffle\.method"):
        get(graph, "rows")


def test_a_shuffle_for_the_workers_of_distributed_is_refused_with_the_remedy(get):
    barrier = "shuffle-barrier-0123456789abcdef0123456789abcdef"
    with pytest.raises(ValueError, match=r'"p2p".*with the method "tasks"'):
        get({barrier: Task(barrier, dict)}, barrier)
