"""Objects that are distinct in the program are distinct in tasks, and those that are one are one."""

import functools
import random
import threading

import numpy as np
import pytest

import scaler
from jobs import echo

pytestmark = pytest.mark.every_python


class Model:
    def __init__(self):
        self.seen = []

    def fit(self, data):
        self.seen.append(data)
        return self.seen

    __call__ = fit


CALLABLES = {
    "bound method": lambda: Model().fit,
    "callable object": Model,
    "partial": lambda: functools.partial(Model.fit, Model()),
    "method of a list": lambda: functools.partial(lambda append, x: append(x) or append.__self__, [].append),
}


@pytest.mark.parametrize("make", CALLABLES.values(), ids=CALLABLES)
def test_each_task_gets_a_callables_state_afresh(lone, make):
    same = make()
    assert [lone.submit(same, n).result() for n in range(3)] == [[0], [1], [2]]
    assert [lone.executor().submit(make(), n).result() for n in range(3)] == [[0], [1], [2]]
    assert [lone.spawn(same, n).get() for n in range(3)] == [[0], [1], [2]]
    assert lone.get({"a": (same, 0), "b": (same, 1)}, ["a", "b"]) == {"a": [0], "b": [1]}


def test_a_maps_callable_is_loaded_once_for_that_map(lone):
    model = Model()
    assert [lone.map(model.fit, range(2)) for _ in range(2)] == [[[0], [0, 1]]] * 2


def test_a_custom_serializer_does_not_merge_states_either(shared_cluster):
    class Plain(scaler._serializer.DefaultSerializer):
        pass

    with scaler.Client(shared_cluster.get_address(), serializer=Plain()) as client:
        model = Model()
        assert [client.submit(model.fit, n).result() for n in range(4)] == [[0], [1], [2], [3]]


@pytest.mark.parametrize("state", [list, Model, lambda: np.zeros(3), lambda: np.zeros(100_000)])
def test_equal_closures_keep_their_own_state(lone, state):
    def counter():
        count, held = 0, state()

        def step():
            nonlocal count
            count += 1
            return count, type(held)

        return step

    def marker():
        box = {"held": state()}
        return lambda: box.setdefault("marks", []).append(1) or len(box["marks"])

    assert [lone.submit(counter()).result()[0] for _ in range(12)] == [1] * 12
    for run in (lambda function: lone.submit(function).result(), lambda function: lone.spawn(function).get()):
        assert [run(marker()) for _ in range(3)] == [1] * 3


def test_an_unchanged_closure_stays_loaded_until_a_part_of_it_is_replaced(lone):
    state = {"array": np.zeros(3), "model": Model()}

    def count():
        return len(state["model"].fit(None))

    assert [lone.submit(count).result() for _ in range(3)] == [1, 2, 3]
    state["model"] = Model()
    assert lone.submit(count).result() == 1


def test_an_argument_that_the_function_has_captured_is_that_object_and_is_fresh(lone):
    items = [[0], [1]]

    def extend(item):
        item.append(None)
        return [item is each for each in items], list(map(len, items))

    assert [lone.submit(extend, items[0]).result() for _ in range(2)] == [([True, False], [2, 1])] * 2
    assert lone.get({"item": items[1], "out": (extend, "item")}, ["out"]) == {"out": ([False, True], [1, 2])}
    assert [lone.map(extend, items) for _ in range(2)] == [[([True, False], [2, 1]), ([False, True], [2, 2])]] * 2


def test_one_object_given_twice_arrives_as_one(client):
    def are_one(*values):
        return all(value is values[0] for value in values)

    model, future, sent = Model(), client.submit(list), client.send_object([])
    assert client.submit(are_one, future, future).result()
    assert client.submit(lambda first, rest: first is rest[0], sent, [sent]).result()
    assert client.submit(functools.partial(are_one, model), model).result()
    graph = {"a": (list,), "b": (are_one, "a", "a"), "c": (are_one, model, model)}
    assert client.get(graph, ["b", "c"]) == {"b": True, "c": True}


def test_two_closures_share_their_variable(client):
    count = 0

    def add():
        nonlocal count
        count += 1

    assert client.submit(lambda: (add(), count)[1]).result() == 1
    assert client.submit(lambda function: (function(), count)[1], add).result() == 1


@pytest.mark.parametrize("size", [10, 20_000, 1 << 20])
def test_a_write_to_a_result_reaches_no_dependent(client, shared_cluster, size):
    future = client.submit(np.zeros, size)
    future.result()[:] = 5
    assert client.submit(np.max, future).result() == 0
    assert client.spawn(np.max, future).get() == 0
    with scaler.Client(shared_cluster.get_address()) as other:
        assert other.submit(np.max, future).result() == 0


@pytest.mark.parametrize("size", [10, 100_000])
def test_a_read_only_array_arrives_writable(client, size):
    array = np.frombuffer(bytes(8 * size))
    for argument in (array, client.send_object(array)):
        assert client.submit(lambda own: own.fill(2) or own.sum(), argument).result() == 2 * size


def test_a_reference_inside_another_value_arrives_as_its_value(client):
    for value in ({"spot": 1}, bytes(100_000)):
        sent = client.send_object(value)
        assert client.submit(echo, {"key": [sent]}).result() == {"key": [value]}
        assert client.map(functools.partial(lambda given, _: given, sent), [0]) == [value]
        assert client.submit(lambda other, sent=sent: (sent, other), client.submit(int)).result() == (value, 0)
        assert client.get({"a": [sent], "b": (echo, "a")}, ["b"]) == {"b": [value]}
        assert client.submit(echo, client.send_object([sent])).result() == [value]
        assert client.spawn(echo, [sent]).get() == [value]


def test_a_future_inside_another_value_is_refused_at_the_call(client):
    future = client.submit(int)
    for function, argument in ((echo, [future]), (lambda _: future, 0), (functools.partial(max, future), 0)):
        with pytest.raises(TypeError, match="a future can be a task's argument, but not part of one"):
            client.submit(function, argument)


def test_functions_taken_from_random_modules_draw_from_the_workers_own_stream(client):
    for draw in (random.random, functools.partial(random.gauss, 0, 1), np.random.rand):
        numbers = [client.submit(draw).result() for _ in range(5)] + client.map(lambda _, d=draw: d(), range(20))
        assert len(set(numbers)) == 25


def test_scipys_distributions_draw_from_the_workers_own_stream(client):
    stats = pytest.importorskip("scipy.stats")
    for distribution in (stats.norm, stats.norm(0, 1)):
        assert len({client.submit(distribution.rvs).result() for _ in range(5)}) == 5


def test_a_captured_generator_draws_a_warning(client):
    generator = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="random generator 'generator'.* Pass each task a seed"):
        client.map(lambda _: generator.random(), range(2))


def test_exceptions_with_their_own_constructors_survive_in_groups_and_as_values(client):
    class Missing(Exception):
        def __init__(self, name):
            super().__init__(f"no such thing: {name}")

    def throw():
        locked = ValueError("held")
        locked.lock = threading.Lock()
        raise ExceptionGroup("outer", [Missing("x"), ExceptionGroup("inner", [locked, OSError(2, "gone")])])

    missing, inner = client.submit(throw).exception().exceptions
    assert (type(missing), str(missing)) == (Missing, "no such thing: x")
    assert [(type(member), str(member)) for member in inner.exceptions] == [
        (ValueError, "held"),
        (FileNotFoundError, "[Errno 2] gone"),
    ]
    assert str(client.submit(echo, Missing("y")).result()) == "no such thing: y"
