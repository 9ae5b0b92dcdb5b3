"""What goes to a task, and what comes back."""

import dataclasses
import functools
import math
import os
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import scaler
from harness import run_script
from jobs import echo, fail

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.binary() | st.text(st.characters())
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.text(), inner)
)


@settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(VALUES)
def test_values_come_back_as_they_went(client, value):
    assert repr(client.submit(echo, value).result()) == repr(value)


@pytest.mark.parametrize("size", [0, 29, 30, 31, 65_520, 65_535, 65_536, 65_537, 1 << 20, (3 << 20) + 1])
def test_bytes_and_text_of_every_size_come_back(client, size):
    data = os.urandom(size)
    assert client.map(echo, [data, "é" * size, bytearray(data)]) == [data, "é" * size, data]


def test_subclasses_of_plain_types_and_shared_lists_keep_their_nature(client):
    class Count(int):
        pass

    shared, looped = [], []
    looped.append(looped)
    assert type(client.submit(echo, Count(1)).result()) is Count
    assert client.submit(lambda a, b: a is b, shared, shared).result()
    assert client.submit(lambda a: a[0] is a, looped).result()
    assert client.submit(echo, "\udc80").result() == "\udc80"


def test_keywords_arrive_as_keywords(client):
    assert client.submit(lambda *a, **k: (a, k), 1, fn=2, self=3).result() == ((1,), {"fn": 2, "self": 3})
    assert client.submit_verbose(round, (3.14159,), {"ndigits": 1}).result() == 3.1
    assert client.submit(fn=echo, value=5).result() == 5


@pytest.mark.parametrize("wrap", [echo, functools.partial], ids=["plain", "wrapped"])
def test_only_parameters_without_a_default_need_an_argument(client, wrap):
    def every_kind(a, /, b, c=3, *rest, d, e=5, **others):
        local = (a, b, c, rest, d, e, others)
        return local

    function = wrap(every_kind)
    assert client.submit(function, 1, b=2, d=4).result() == (1, 2, 3, (), 4, 5, {})
    for missing, args, kwargs in [("a", (), {"b": 2, "d": 4}), ("b", (1,), {"d": 4}), ("d", (1, 2, 3, 4), {})]:
        with pytest.raises(TypeError, match=f"missing the required argument '{missing}'"):
            client.submit(function, *args, **kwargs)


def test_a_missing_argument_is_refused_at_the_call(client):
    with pytest.raises(TypeError, match="'b'"):
        client.submit(lambda a, b, c=1: None, 1)
    with pytest.raises(TypeError, match="'key'"):
        client.submit(lambda *, key: None)
    with pytest.raises(TypeError, match="not callable"):
        client.submit(5)


def test_a_decorator_may_supply_arguments(client):
    def supplied(function):
        return functools.wraps(function)(lambda: function(7))

    assert client.submit(supplied(echo)).result() == 7


def test_a_script_with_no_main_guard_sends_its_own_functions_and_classes(tmp_path):
    result = run_script(
        """
        import dataclasses
        from scaler import Client

        @dataclasses.dataclass
        class Point:
            x: int

        STEP = 2
        def moved(point):
            return Point(point.x + STEP)

        print("top")
        with Client.local(1) as client:
            print(client.submit(moved, Point(1)).result() == Point(3))
            for STEP in range(20):
                assert client.submit(moved, Point(0)).result().x == STEP
        """,
        tmp_path,
    )
    assert (result.stdout, result.stderr, result.returncode) == ("top\nTrue\n", "", 0)


def test_each_task_sees_its_arguments_and_captures_as_they_were_at_submit(client, gate):
    busy = [client.submit(gate) for _ in range(2)]

    @dataclasses.dataclass
    class Box:
        value: int = 0

    class Settings:
        level = 0

    items, table, box, array, number = [], {}, Box(), np.zeros(3), 0
    functions = [
        lambda: len(items),
        lambda: len(table),
        lambda: box.value,
        lambda: array[0],
        lambda: number,
        lambda: Settings.level,
        functools.partial(len, items),
        items.__len__,
    ]
    futures = []
    for number in range(20):
        box.value = array[0] = Settings.level = number
        futures.append([*map(client.submit, functions), client.submit(len, items), client.submit(lambda n=number: n)])
        items.append(number)
        table[number] = None
    gate.open()

    assert [[future.result() for future in row] for row in futures] == [[number] * 10 for number in range(20)]
    assert all(future.result() for future in busy)


def test_a_class_that_changes_back_is_seen_to(lone):
    class Settings:
        level = 0

    def level():
        return Settings.level

    seen = []
    for Settings.level in (1, 2, 1, 2):
        seen.append(lone.submit(level).result())
    assert seen == [1, 2, 1, 2]
    for Settings.level in (3, 4, 3, 4):
        seen.append(lone.submit(getattr, Settings(), "level").result())
    assert seen[4:] == [3, 4, 3, 4]


def test_a_result_does_not_overwrite_its_class(client):
    class Settings:
        level = 1

    def make():
        class Made:
            _private = 5

            def __init__(self):
                self.settings = Settings()

        return Made()

    future = client.submit(make)
    Settings.level = 2
    assert (future.result().settings.level, future.result()._private, Settings.level) == (2, 5, 2)


def test_a_worker_loads_a_function_once_and_arguments_afresh(lone):
    calls = []

    def count(argument):
        calls.append(None)
        argument.append(None)
        return len(calls), len(argument)

    sent = lone.send_object([0] * 1000)
    assert [lone.submit(count, sent).result() for _ in range(3)] == [(1, 1001), (2, 1001), (3, 1001)]


def test_an_unpicklable_argument_is_named_at_the_call(client):
    with pytest.raises(TypeError, match=r"argument 2 of .*, a lock, cannot be pickled"):
        client.submit(lambda a, b: None, 1, threading.Lock())
    with pytest.raises(TypeError, match="argument 'value' of echo"):
        client.submit(echo, value=[threading.Lock()])
    lock = threading.Lock()
    with pytest.raises(TypeError, match="the function <lambda>, or something it uses, cannot be pickled"):
        client.submit(lambda: lock)
    assert client.submit(echo, 1).result() == 1


def test_a_result_that_cannot_be_pickled_fails_its_future_and_its_dependents(client):
    future = client.submit(threading.Lock)
    dependent = client.submit(echo, future)
    for failed in (future, dependent):
        with pytest.raises(TypeError, match=r"the result of \w*lock cannot be pickled"):
            failed.result()


def test_a_result_that_cannot_be_unpickled_fails_its_future(client):
    class Bomb:
        def __reduce__(self):
            return fail, ("no loading",)

    with pytest.raises(scaler.DeserializeObjectError, match="no loading"):
        client.submit(Bomb).result()


def test_an_exception_arrives_as_itself_with_the_remote_traceback(client):
    error = client.submit(fail, "why").exception()
    assert (type(error), error.args) == (ValueError, ("why",))
    assert "in fail\n    raise ValueError(message)" in "".join(traceback.format_exception(error))


def test_a_traceback_shows_the_lines_of_a_function_sent_by_value(client):
    error = client.submit(lambda: 1 / 0).exception()
    assert f'File "{__file__}"' in str(error.__cause__)
    assert "1 / 0" in str(error.__cause__)


def test_awkward_exceptions_keep_their_type_and_message(client):
    class OtherConstructor(Exception):
        def __init__(self, code, place):
            super().__init__(f"{code} at {place}")
            self.code = code

    class Doubling(Exception):
        def __init__(self, text):
            super().__init__(f"bad: {text}")

    class Locked(Exception):
        def __init__(self):
            super().__init__("held")
            self.lock = threading.Lock()

    class Telling(Locked):
        def __str__(self):
            return f"locked: {self.lock.locked()}"

    def throw(kind, *args):
        raise kind(*args)

    cases = [
        (OtherConstructor, (7, "home"), "7 at home"),
        (Doubling, ("x",), "bad: x"),
        (Locked, (), "held"),
        (Telling, (), "locked: False"),
        (FileNotFoundError, (2, "gone", "a.txt"), "[Errno 2] gone: 'a.txt'"),
        (ValueError, ("x" * 200_000,), "x" * 200_000),
    ]
    for kind, args, message in cases:
        error = client.submit(throw, kind, *args).exception()
        assert isinstance(error, kind)
        assert str(error) == message
    assert client.submit(throw, OtherConstructor, 7, "home").exception().code == 7


def test_sys_exit_in_a_task_does_not_end_the_program(client):
    with pytest.raises(scaler.ProcessorDiedError, match=r"called sys.exit\(3\)"):
        client.submit(sys.exit, 3).result()


def test_an_exception_whose_class_exists_only_on_the_worker_arrives_as_text(client):
    def throw():
        import types

        module = sys.modules["only_here"] = types.ModuleType("only_here")
        module.Odd = type("Odd", (Exception,), {"__module__": "only_here"})
        raise module.Odd("the message")

    with pytest.raises(scaler.TaskExceptionNotSerializableError, match="Odd: the message"):
        client.submit(throw).result()


def test_a_missing_package_is_named_with_the_machine_and_the_interpreter(client):
    with pytest.raises(ModuleNotFoundError, match=rf"'absent_package' \(on {os.uname().nodename}, in .*python"):
        client.submit(__import__, "absent_package").result()


def test_a_task_may_write_into_an_array_and_nobody_else_sees_it(client):
    def scribble(array):
        before = array.sum()
        array[:] = 7
        return before, array.flags.owndata

    for size in (10, 20_000, 1 << 20):
        sent = client.send_object(np.ones(size))
        assert client.map(scribble, [sent] * 6) == [(size, False)] * 6
    result = client.submit(np.ones, 1 << 20).result()
    result[0] = 2
    assert (result.flags.owndata, result.sum()) == (False, (1 << 20) + 1)


def test_a_mapping_that_served_readers_hides_a_later_write_and_a_kept_array(lone):
    kept = []

    def use(array, action):
        total = array.sum()
        if action == "write":
            array[-1] = 5
        elif action == "keep":
            kept.append(array)
        elif action == "write the kept":
            kept[0][0] = 5
            total = array.sum()
        return total

    for actions in (["read", "read", "write", "read"], ["read", "keep", "write the kept", "read"]):
        sent = lone.send_object(np.ones(1 << 20))
        assert lone.map(use, [sent] * 4, actions) == [1 << 20] * 4


def test_arrays_of_any_layout_come_back(client):
    square = np.arange(1 << 18).reshape(512, 512)
    arrays = [square, square.T, square[::2, ::3], square.astype("datetime64[s]"), square.astype(object)[:9]]
    for returned, array in zip(client.submit(echo, arrays).result(), arrays, strict=True):
        assert np.array_equal(returned, array)


def test_a_large_sent_dict_is_loaded_once_in_each_worker(lone):
    sent = lone.send_object({str(number): number for number in range(50_000)})
    assert lone.submit(lambda table: table.setdefault("mark", "first"), sent).result() == "first"
    assert lone.submit(lambda table: table.get("mark"), sent).result() == "first"


def test_a_large_closure_travels(client):
    table = np.arange(1 << 18)
    assert client.map(lambda index: table[index], range(100)) == list(range(100))


def test_an_async_function_is_awaited(client):
    async def later(value):
        import asyncio

        await asyncio.sleep(0)
        return math.sqrt(value)

    assert client.map(later, [4, 9]) == [2, 3]
    assert isinstance(client.submit(later, -1).exception(), ValueError)


def test_threads_share_a_client(client):
    def work(start):
        return sum(future.result() for future in [client.submit(echo, n) for n in range(start, start + 2000)])

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(work, range(0, 8000, 2000))) == sum(range(8000))


def test_a_custom_serializer_carries_functions_arguments_and_results(shared_cluster):
    class Stamping(scaler.Serializer):
        def serialize(self, obj):
            import cloudpickle

            return b"!" + cloudpickle.dumps(f"{obj}+" if isinstance(obj, str) else obj)

        def deserialize(self, payload):
            import pickle

            assert payload[:1] == b"!"
            return pickle.loads(payload[1:])

    with scaler.Client(shared_cluster.get_address(), serializer=Stamping()) as client:
        assert client.submit(lambda a, b: a + b, "a", b="b").result() == "a+b++"
        assert client.map(echo, ["a", client.send_object("s")]) == ["a++", "s++"]
        assert client.get({"a": "x", "b": (echo, "a")}, ["b"]) == {"b": "x++"}
        assert isinstance(client.submit(fail).exception(), ValueError)
