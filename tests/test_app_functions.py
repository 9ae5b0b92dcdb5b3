import asyncio
import os
import sys
import threading
import time

import numpy as np
import pytest

import scaler as modal
from harness import eventually, is_gone, run_script
from jobs import note
from scaler import Client

pytestmark = pytest.mark.every_python


@pytest.fixture
def app():
    return modal.App("tested")


def test_a_function_is_called_in_every_way(app, client):
    @app.function()
    def power(base, exponent=2):
        return base**exponent

    with app.run(client=client):
        assert (power.remote(3), power.remote(2, exponent=5), power.local(4), power.spawn(5).get()) == (9, 32, 16, 25)
        assert list(power.map(range(1000))) == [n * n for n in range(1000)]
        assert list(power.map([2, 3], [3, 2])) == list(power.starmap([(2, 3), [3, 2]])) == [8, 9]
        assert sorted(power.map(range(3), kwargs={"exponent": 3}, order_outputs=False)) == [0, 1, 8]
        assert [type(result) for result in power.map([1, None], return_exceptions=True)] == [int, TypeError]
        power.for_each([1, None], ignore_exceptions=True)
        with pytest.raises(TypeError, match="NoneType"):
            power.for_each([1, None])
        assert power.remote(np.ones(1 << 20)).sum() == 1 << 20
    with pytest.raises(modal.InvalidError, match="is not running"):
        power.remote(1)


def test_each_way_has_an_asynchronous_form(app, client):
    @app.function()
    async def double(x):
        await asyncio.sleep(0)
        return x * 2

    @app.function()
    async def count(end):
        for number in range(end):
            yield number

    async def numbers():
        for number in range(3):
            yield number

    async def main():
        async with app.run(client=client):
            await double.for_each.aio(range(3))
            await double.spawn_map.aio(range(3))
            return (
                await double.remote.aio(1),
                await (await double.spawn.aio(2)).get.aio(),
                [result async for result in double.map.aio(numbers())],
                sorted([result async for result in double.starmap.aio([(1,), (2,)], order_outputs=False)]),
                [type(result) async for result in double.map.aio([None], return_exceptions=True)],
                [item async for item in count.remote_gen.aio(3)],
            )

    assert asyncio.run(main()) == (2, 4, [0, 2, 4], [2, 4], [TypeError], [0, 1, 2])


def test_spawned_calls_run_and_keep_their_own_logs(app, client):
    @app.function()
    @modal.concurrent(max_inputs=4)
    def record(seen, number, factor=1):
        print("call", number)
        seen.put(number * factor)

    with app.run(client=client), modal.Queue.ephemeral() as seen:
        record.spawn_map([seen] * 20, range(20), kwargs={"factor": 2})
        assert sorted(seen.get() for _ in range(20)) == list(range(0, 40, 2))
        calls = [record.spawn(seen, number) for number in range(8)]
        modal.FunctionCall.gather(*calls)
        assert [call.logs() for call in calls] == [f"call {number}\n" for number in range(8)]


def test_a_generator_streams_fails_and_can_be_abandoned(app, client, tmp_path):
    @app.function(max_containers=1, retries=modal.Retries(max_retries=1, initial_delay=0))
    def pids(end, fails_at=None):
        for number in range(end):
            if number == fails_at:
                raise KeyError(note(tmp_path / "attempts", ""))
            yield number, os.getpid()

    with app.run(client=client):
        endless = pids.remote_gen(10**9)
        _, pid = next(endless)
        endless.close()
        assert list(pids.remote_gen(200)) == [(number, pid) for number in range(200)]
        seen = []
        with pytest.raises(KeyError, match="2"):
            seen.extend(number for number, _ in pids.remote_gen(5, fails_at=3))
        assert seen == [0, 1, 2]
        with pytest.raises(modal.InvalidError, match="remote_gen"):
            pids.remote(1)


def test_retries_wait_longer_each_time(app, client, tmp_path):
    @app.function(retries=modal.Retries(max_retries=3, initial_delay=0.05, backoff_coefficient=3))
    def flaky():
        if note(tmp_path / "times", time.monotonic()) < 3:
            raise ValueError

    with app.run(client=client):
        flaky.remote()
    first, second, third = map(float, (tmp_path / "times").read_text().split())
    assert second - first >= 0.05 and third - second >= 0.15


@pytest.mark.parametrize("stall", [lambda: time.sleep(600), lambda: sum(range(10**15))], ids=["sleeping", "native"])
def test_a_timeout_ends_the_call_and_its_container(app, client, stall):
    @app.function(timeout=1, max_containers=1)
    def work(stalls):
        return stall() if stalls else os.getpid()

    with app.run(client=client):
        pid = work.remote(False)
        with pytest.raises(modal.exception.FunctionTimeoutError):
            work.remote(True)
        assert work.remote(False) != pid
        eventually(lambda: is_gone(pid))


def test_a_crash_is_tried_again_and_then_named(app, client, tmp_path):
    @app.function()
    def crash(times):
        return os._exit(3) if note(tmp_path / str(times), "") <= times else "survived"

    with app.run(client=client):
        assert crash.remote(1) == "survived"
        with pytest.raises(modal.ProcessorDiedError, match=r"container crash-.*last of 3 attempts"):
            crash.remote(9)


def test_functions_call_each_other_and_themselves_on_one_slot(app, lone):
    @app.function(cpu=1)
    def fibonacci(n):
        return n if n < 2 else sum(fibonacci.map([n - 1, n - 2]))

    @app.function(cpu=1)
    def outer(n):
        return fibonacci.remote(n) + fibonacci.local(1) + fibonacci.spawn(1).get() + Client().submit(abs, -1).result()

    with app.run(client=lone):
        assert outer.remote(6) == 11
        assert lone.submit(lambda: outer.remote(2)).result() == 4


@pytest.mark.parametrize("way", ["remote", "spawn", "through another"])
def test_a_call_that_only_its_ancestors_could_serve_fails(app, client, way):
    @app.function()
    def relay(depth):
        return descend.remote(depth)

    @app.function(max_containers=2)
    def descend(depth):
        ways = {"remote": descend.remote, "spawn": lambda n: descend.spawn(n).get(), "through another": relay.remote}
        return depth and ways[way](depth - 1) + 1

    with app.run(client=client):
        assert descend.remote(1) == 1
        with pytest.raises(modal.SchedulerError, match=r"descend can never run.*max_containers"):
            descend.remote(2)


def test_a_class_has_a_warm_pool_for_each_set_of_parameters(app, client, tmp_path):
    @app.cls(max_containers=1)
    class Model:
        name: str = modal.parameter()
        size: int = modal.parameter(default=3)
        salt: bytes = modal.parameter(default=b"\xff")

        @modal.enter()
        async def load(self):
            self.calls = 0
            note(tmp_path / "hooks", f"enter {self.name}")

        @modal.method()
        def describe(self):
            self.calls += 1
            return self.name, self.size, self.salt, self.calls

        @modal.method()
        def twice(self):
            return self.describe()[3], self.describe.local()[3], Model(name="c?/é").describe.remote()[0]

        @modal.exit()
        def unload(self):
            note(tmp_path / "hooks", f"exit {self.name}")

    with app.run(client=client):
        assert Model(name="a").describe.remote() == ("a", 3, b"\xff", 1)
        assert Model(name="a", size=3).describe.remote() == ("a", 3, b"\xff", 2)
        assert Model(name="b", salt=b"\0").describe.remote() == ("b", 3, b"\0", 1)
        assert Model(name="a").twice.remote() == (3, 4, "c?/é")
    expected = [f"{hook} {name}" for hook in ("enter", "exit") for name in ("a", "b", "c?/é")]
    assert sorted((tmp_path / "hooks").read_text().splitlines()) == expected
    assert Model(name="here").describe.local() == ("here", 3, b"\xff", 1)


def test_a_failing_enter_fails_the_calls_and_does_not_loop(app, client, tmp_path):
    @app.cls(min_containers=1, retries=3)
    class Broken:
        @modal.enter()
        def load(self):
            raise OSError(f"no weights, try {note(tmp_path / 'tries', '')}")

        @modal.method()
        def predict(self):
            pass

    with app.run(client=client):
        eventually(lambda: "try 1" in client.status()["pools"][0]["problem"])
        for attempt in (2, 3):
            with pytest.raises(OSError, match=f"try {attempt}") as raised:
                Broken().predict.remote()
            assert "in load" in str(raised.value.__cause__)


@pytest.mark.parametrize("is_async", [False, True])
def test_concurrent_inputs_share_one_container(app, client, is_async):
    @app.cls(max_containers=1)
    @modal.concurrent(max_inputs=40)
    class Meeting:
        @modal.enter()
        def open(self):
            self.threads, self.tasks = threading.Barrier(40), asyncio.Barrier(40)

        @modal.method()
        def in_thread(self, _):
            return self.threads.wait(), threading.get_ident()

        @modal.method()
        async def on_loop(self, _):
            return await self.tasks.wait(), threading.get_ident()

    with app.run(client=client):
        places, threads = zip(*(Meeting().on_loop if is_async else Meeting().in_thread).map(range(40)), strict=True)
    assert (sorted(places), len(set(threads))) == (list(range(40)), 1 if is_async else 40)


def test_calls_are_gathered_into_batches(app, client):
    @app.function(max_containers=1)
    @modal.batched(max_batch_size=4, wait_ms=600_000)
    def add(xs, ys):
        return [(x + y, len(xs)) for x, y in zip(xs, ys, strict=True)] if None not in xs else []

    @app.function()
    @modal.batched(max_batch_size=100, wait_ms=1)
    async def lonely(xs):
        return xs

    with app.run(client=client):
        assert list(add.map(range(4), kwargs={"ys": 10})) == [(10, 4), (11, 4), (12, 4), (13, 4)]
        failures = list(add.map([None, 1, 2, 3], range(4), return_exceptions=True))
        assert all("got 4 inputs, but returned 0 results" in str(failure) for failure in failures)
        assert lonely.remote("one") == "one"
        assert list(lonely.map(range(1000))) == list(range(1000))


def test_what_containers_print_is_shown(app, client, capsys):
    @app.function()
    def talk():
        print("from python \x1b[2J")
        print("a warning", file=sys.stderr)
        os.system("echo from a subprocess")

    with app.run(client=client):
        talk.remote()
    assert capsys.readouterr() == ("from python \\x1b[2J\nfrom a subprocess\n", "a warning\n")


def test_importing_the_package_loads_none_of_this(tmp_path):
    program = "import scaler, sys; print([name for name in sys.modules if '._apps' in name or '._state' in name])"
    assert run_script(program, tmp_path).stdout == "[]\n"


def method_of(app, *decorators, **attributes):
    def method(self, x=1):
        pass

    for decorator in decorators:
        method = decorator(method)
    return app.cls()(type("Kind", (), {"method": method, **attributes}))


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda app: app.function(print), "needs parentheses"),
        (lambda app: app.function(region="eu"), "region cannot be honoured"),
        (lambda app: app.function(max_container=1), "did you mean 'max_containers'"),
        (lambda app: app.function(min_containers=3, max_containers=2), "above max_containers"),
        (lambda app: app.function(cpu=(1, 4)), "limit on cpu"),
        (lambda app: app.function(memory="lots"), "like '2GiB'"),
        (lambda app: app.function(gpu="H100:0"), "like 'any'"),
        (lambda app: app.function(timeout=-1), "timeout"),
        (lambda app: app.function(schedule="0 9 * * *"), "Cron or a Period"),
        (lambda app: app.function(name="f", schedule=modal.Period(days=1))(lambda x: x), "no arguments"),
        (lambda app: app.function()(lambda: 1), "name="),
        (lambda app: app.function()(int), "use @app.cls"),
        (lambda app: modal.concurrent(max_inputs=2)(app.function()(note)), "below the app's decorator"),
        (lambda app: modal.concurrent(note), r"max_inputs=10"),
        (lambda app: method_of(app, modal.concurrent(max_inputs=2)), "goes on the class"),
        (lambda app: method_of(app, modal.batched(max_batch_size=2)), "make x=1 a plain one"),
        (lambda app: method_of(app, modal.enter()), "only self"),
        (lambda app: method_of(app, __init__=lambda self, path: None), r"parameter\(\)"),
        (lambda app: method_of(app, size=modal.parameter()), "must be annotated"),
        (lambda app: method_of(app, size=modal.parameter(), __annotations__={"size": int})(size="1"), "must be int"),
        (
            lambda app: method_of(app, size=modal.parameter(), __annotations__={"size": str})(size="x" * 20_000),
            "16 KiB",
        ),
        (lambda app: app.function()(note)(), r"note\.remote"),
        (lambda app: app.service(port=80, min_replicas=3, max_replicas=2), "min_replicas"),
        (lambda app: modal.App("a/b"), "letters, digits"),
        (lambda app: modal.Cron("61 * * * *"), "not a cron pattern"),
        (lambda app: modal.Cron("0 9 * * *", timezone="Mars/Olympus"), "not a time zone"),
        (lambda app: modal.Period(), "longer than 0"),
    ],
)
def test_a_mistake_fails_at_decoration_with_the_remedy(app, mistake, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        mistake(app)
