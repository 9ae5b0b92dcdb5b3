"""Code beside the script travels with it. The managers here cannot see the script's directory on their path."""

import pytest

from harness import run_script


@pytest.fixture
def run(cluster, tmp_path):
    cluster.scheduler()
    cluster.manager()

    def run(source, files, directory="project"):
        for name, text in files.items():
            path = tmp_path / directory / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        result = run_script(source, tmp_path / directory, SCALER_ADDRESS=cluster.address, PYTHONDONTWRITEBYTECODE="1")
        assert result.stderr == ""
        return result.stdout.split()

    return run


def test_modules_and_packages_run_after_their_files_have_gone(run):
    files = {
        "shapes/__init__.py": "from .square import Square",
        "shapes/square.py": "class Square:\n    def area(self):\n        from . import late\n        return late.AREA",
        "shapes/late.py": "from loose.deep import FOUR as AREA",
        "loose/deep.py": b"\xef\xbb\xbfFOUR = 4\r\n",
        "unimported.py": "NAME = 'lazy'",
    }
    source = """
        import os, shutil, scaler, shapes

        def name():
            import unimported
            return unimported.NAME

        def nested():
            return scaler.Client().submit(shapes.Square.area, shapes.Square()).result()

        client = scaler.Client()
        busy = client.submit(lambda here=os.getcwd(): [*iter(lambda: os.path.exists(here), False)] and None)
        futures = [client.submit(name), client.submit(nested), client.submit(shapes.Square)]
        shutil.rmtree(os.getcwd())
        print(futures[0].result(), futures[1].result(), type(futures[2].result()) is shapes.Square)
    """
    assert run(source, files) == ["lazy", "4", "True"]


def test_an_edit_is_seen_by_the_next_client(run):
    source = "import scaler, helper; print(scaler.Client().submit(helper.version).result())"
    assert [run(source, {"helper.py": f"def version(): return {n}"}) for n in (1, 2, 1)] == [["1"], ["2"], ["1"]]


def test_a_reloaded_module_is_seen_by_the_same_client(run):
    source = """
        import importlib, pathlib, scaler, helper
        client = scaler.Client()
        print(client.submit(helper.version).result())
        pathlib.Path("helper.py").write_text("def version(): return 22")
        print(client.submit(importlib.reload(helper).version).result())
    """
    assert run(source, {"helper.py": "def version(): return 1"}) == ["1", "22"]


def test_two_clients_versions_do_not_mix(run):
    helper = "VERSION = {!r}\ndef version(_):\n    import helper\n    return helper.VERSION + VERSION"
    run("", {"helper.py": helper.format("b")}, directory="other")
    source = """
        import subprocess, sys, scaler, helper
        code = "import scaler, helper; c = scaler.Client()\\n"
        code += "print(*{c.submit(helper.version, 0).result() for _ in range(500)})"
        other = subprocess.Popen([sys.executable, "-c", code], cwd="../other")
        client, seen = scaler.Client(), set()
        while other.poll() is None:
            seen.update(client.map(helper.version, range(5)))
        print(*seen)
    """
    assert run(source, {"helper.py": helper.format("a")}) == ["bb", "aa"]


def test_what_a_preload_set_up_is_kept(cluster, tmp_path):
    module = "STATE = []\ndef start(*args, **kwargs): STATE.append((args, kwargs))\ndef state(): return STATE"
    for directory in (cluster.directory, tmp_path):
        (directory / "model.py").write_text(module)
    cluster.scheduler()
    cluster.manager("--preload", 'model:start(1, kw="v")')
    source = "import scaler, model; print(scaler.Client().submit(model.state).result())"
    assert run_script(source, tmp_path, SCALER_ADDRESS=cluster.address).stdout == "[((1,), {'kw': 'v'})]\n"
