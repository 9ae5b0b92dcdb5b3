"""Programs written for Ray's tasks. Each runs in its own process, since the layer takes over the name `ray`."""

import textwrap

import pytest

from harness import run_script

PRELUDE = """
import concurrent.futures, os, time
import pytest
import scaler.compat.ray
import ray

@ray.remote
def add(a, b=1):
    return a + b
"""


@pytest.fixture
def run(tmp_path):
    def run(source, prelude=PRELUDE, **environment):
        ended = run_script(prelude + textwrap.dedent(source), tmp_path, **environment)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout.splitlines()

    return run


def test_tasks_take_and_give_references(run):
    source = """
        ray.init(address="auto", num_cpus=64)
        print(ray.is_initialized(), ray.get(add.remote(1)), ray.is_initialized())
        ten = ray.put(10)
        print(ray.get([ten, add.remote(add.remote(1), b=ten)]))
        print(ray.get(ray.remote(num_returns=2, num_gpus=1)(divmod).remote(7, 2)))
        print(ray.get(ray.remote(lambda refs: ray.get(refs)).remote([ten, add.remote(2)])))
        print(sorted(ray.util.map_unordered(add, [1, 2])))
        ray.shutdown()
        print(ray.is_initialized(), ray.get(add.remote(5)))
    """
    assert run(source) == ["False 2 True", "[10, 12]", "[3, 1]", "[10, 3]", "[2, 3]", "False 6"]


def test_tasks_nest_on_one_worker_from_a_module_that_imports_ray(run, tmp_path):
    module = """
        import ray

        @ray.remote
        def fibonacci(n):
            return n if n < 2 else sum(ray.get([fibonacci.remote(n - 1), fibonacci.remote(n - 2)]))
    """
    (tmp_path / "sequences.py").write_text(textwrap.dedent(module))
    source = """
        from sequences import fibonacci
        scaler.compat.ray.scaler_init(n_workers=1)
        print(ray.get(fibonacci.remote(5)))
    """
    assert run(source) == ["5"]


def test_waiting_timing_out_and_cancelling(run, shared_cluster):
    source = f"""
        scaler.compat.ray.scaler_init(address={shared_cluster.get_address()!r})
        slow, quick, stored = ray.remote(time.sleep).remote(600), add.remote(1), ray.put(1)
        assert ray.wait([slow, quick, stored], num_returns=2) == ([quick, stored], [slow])
        assert ray.wait([quick, stored]) == ([quick], [stored])
        assert ray.wait([slow], timeout=0.01) == ([], [slow])
        assert ray.wait([]) == ([], [])
        pytest.raises(TimeoutError, ray.get, slow, timeout=0.01)
        ray.cancel(slow)
        pytest.raises(concurrent.futures.CancelledError, ray.get, slow)
        pytest.raises(TypeError, ray.get, add.remote("a"))

        @ray.remote(max_retries=2)
        def fail(path):
            with open(path, "a") as file:
                file.write("x")
            raise KeyError

        pytest.raises(KeyError, ray.get, fail.remote(os.path.abspath("once")))
        pytest.raises(KeyError, ray.get, fail.options(retry_exceptions=True).remote(os.path.abspath("again")))
        print(open("once").read(), open("again").read())
    """
    assert run(source) == ["x xxx"]


def test_anything_else_is_refused_by_name(run):
    source = """
        for error, name, action in [
            (NotImplementedError, "class Counter", lambda: ray.remote(type("Counter", (), {}))),
            (NotImplementedError, "ray.get_actor", lambda: ray.get_actor("a")),
            (NotImplementedError, "ray.util.ActorPool", lambda: ray.util.ActorPool),
            (NotImplementedError, "'streaming'", lambda: add.options(num_returns="streaming")),
            (TypeError, "'num_cpu'", lambda: add.options(num_cpu=1)),
            (TypeError, "'workers'", lambda: scaler.compat.ray.scaler_init(workers=1)),
            (TypeError, "add.remote", lambda: add(1)),
            (TypeError, "not a int", lambda: ray.get(3)),
        ]:
            pytest.raises(error, action).match(name)
        print(ray.is_initialized())
    """
    assert run(source) == ["False"]


def test_a_ray_package_that_was_imported_first_is_redirected(run, tmp_path):
    (site := tmp_path / "site-packages").mkdir()
    package = """
        import atexit
        __all__ = ["nodes", "shutdown"]
        def nodes(): return []
        def shutdown(): print("Ray's exit handler ran")
        atexit.register(shutdown)
    """
    (site / "ray.py").write_text(textwrap.dedent(package))
    source = """
        import pytest, ray
        import scaler.compat.ray
        pytest.raises(NotImplementedError, ray.nodes).match("ray.nodes")
        print(ray.get(ray.remote(lambda: ray.get(ray.put(3))).remote()))
    """
    assert run(source, prelude="", PYTHONPATH=str(site)) == ["3"]


def test_the_layer_is_imported_only_on_use(run):
    assert run("import sys, scaler; print({'ray', 'scaler.compat'} & set(sys.modules))", prelude="") == ["set()"]
