"""Images are built once on each machine, keep apart, and leave the host alone."""
# ruff: noqa: F811

import codecs
import contextlib
import importlib.util
import os
import shutil
import sqlite3
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import scaler
from contained import shell, version_of
from harness import eventually
from machines import add_machine, machines, make_wheel, wheels  # noqa: F401
from scaler import Image, ImageBuildError, Secret, Volume

pytestmark = pytest.mark.every_python

SLIM = Image.debian_slim()


@pytest.fixture
def counter():
    """A command that notes each of its runs in /tmp, where builds may write, and what counts them."""
    path = Path(f"/tmp/scaler-test-{uuid.uuid4().hex}")
    yield f"echo run >> {path}", lambda: len(path.read_text().split())
    path.unlink(missing_ok=True)


def test_conflicting_versions_run_side_by_side(machines, wheels):
    old, new = (SLIM.pip_install(f"shape=={version}", **wheels) for version in ("1.0", "2.0"))
    with machines.running(version_of, image=old) as first, machines.running(version_of, image=new) as second:
        assert [first("shape"), second("shape"), first("shape")] == ["1.0", "2.0", "1.0"]
    assert machines.call(version_of, "shape", image=new, on="b") == "2.0"
    with pytest.raises(ModuleNotFoundError):
        machines.call(version_of, "shape")


def test_the_hosts_packages_stay_out_and_subprocesses_see_the_image(machines, wheels):
    def look():
        import sysconfig

        import numpy

        child = shell(f"{sys.executable} -c 'import numpy, scaler; print(numpy.VERSION)'")
        visible = [name for name in ("pandas", "pip", "shape") if importlib.util.find_spec(name)]
        installs_there = sysconfig.get_path("purelib") == os.path.dirname(numpy.__file__)
        return numpy.VERSION, child, visible, installs_there, shell("solid") == f"1.0 {sys.prefix}"

    image = SLIM.uv_pip_install("solid", **wheels).pip_install(["numpy"], **wheels)
    assert machines.call(look, image=image) == ("0.1", "0.1", ["shape"], True, True)


def test_plain_tasks_take_an_image(machines, wheels):
    old, new = (SLIM.pip_install(f"shape=={version}", **wheels) for version in ("1.0", "2.0"))
    first, second = machines.client.options(image=old), machines.client.options(image=new)
    assert first.map(version_of, ["shape"] * 20) == ["1.0"] * 20
    assert second.submit(lambda other: (version_of("shape"), other), first.submit(version_of, "shape")).result() == (
        "2.0",
        "1.0",
    )
    assert second.options(retries=1).get({"name": "shape", "v": (version_of, "name")}, ["v"]) == {"v": "2.0"}
    with pytest.raises(ModuleNotFoundError):
        first.options(image=None).submit(version_of, "shape").result()
    with pytest.raises(ImageBuildError, match="absent"):
        machines.client.options(image=SLIM.pip_install("absent", **wheels)).submit(abs, 1).result()


def test_each_machine_builds_once_and_a_later_step_repeats_no_earlier_one(machines, counter):
    step, runs = counter
    image = SLIM.run_commands(f"{step}; sleep 0.2")
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: machines.call(lambda: 1, image=image), range(3))) == [1] * 3
    assert runs() == 1
    assert machines.call(shell, "cat /made", image=image.env({"A": "b"}).run_commands("echo $A > /made")) == "b"
    assert runs() == 1
    machines.call(lambda: 1, image=image, on="b")
    assert runs() == 2


def test_a_forced_build_replaces_the_cached_one(machines, counter):
    step, runs = counter

    def made(**options):
        image = SLIM.run_commands(f"{step}; date +%N > /made", **options).run_commands("cp /made /copy")
        return machines.call(shell, "cat /copy", image=image)

    first, forced = made(), made(force_build=True)
    assert first != forced == made()
    assert runs() == 2


def test_files_commands_and_functions_make_a_private_file_system(machines, wheels, tmp_path):
    top = f"/scaler-{uuid.uuid4().hex}"
    for name in ("keep/a.txt", "keep/b.pyc", "logs/old.log", "logs/wanted.log", "run.sh"):
        (path := tmp_path / "project" / name).parent.mkdir(exist_ok=True, parents=True)
        path.write_text("#!/bin/sh\necho ran")
    path.chmod(0o755)

    def download(name, text):
        import shape

        Path(name).write_text(f"{text} {shape.VERSION} {os.environ['TOKEN']}")
        (Path.home() / "cached").write_text("at home")

    image = (
        SLIM.add_local_dir(tmp_path / "project", f"{top}/app", ignore=["**/*.pyc", "logs", "!logs/wanted.log"])
        .add_local_file(make_wheel(tmp_path, "shape", "3.0"), f"{top}/wheels/")
        .add_local_file(path, "/usr/share/scaler-test.sh")
        .pip_install(f"{top}/wheels/shape-3.0-py3-none-any.whl", extra_options="--no-index")
        .workdir(f"{top}/app")
        .run_commands(
            "./run.sh > output", "test ! -w /usr/bin", f"pip install --no-index -f {wheels['find_links']} solid"
        )
        .run_function(download, args=["model"], kwargs={"text": "weights"}, secrets=[Secret.from_dict({"TOKEN": "t"})])
    )
    with machines.running(shell, image=image) as run:
        assert run("find . -type f | sort").split() == [
            "./keep/a.txt",
            "./logs/wanted.log",
            "./model",
            "./output",
            "./run.sh",
        ]
        assert run("cat output model; echo; cat ~/cached; echo $TOKEN") == "ran\nweights 3.0 t\nat home"
        assert run(f"/usr/share/scaler-test.sh; test -e {tmp_path}/project; solid").startswith("ran\n1.0")
        run("echo changed > model")
    assert machines.call(shell, "cat model", image=image) == "weights 3.0 t"
    assert not os.path.exists(top) and not os.path.exists("/usr/share/scaler-test.sh")
    eventually(lambda: not machines.cached("a", "scratch"))


def test_an_edit_makes_a_new_image_and_a_deployment_outlives_its_source(machines, tmp_path, monkeypatch):
    (package := tmp_path / "helpers").mkdir()
    (package / "notes.txt").touch()
    monkeypatch.syspath_prepend(tmp_path)
    image = SLIM.add_local_python_source("helpers")
    command = "python -c 'import helpers, os; print(helpers.N, *os.listdir(helpers.__path__[0]))'"
    for number in (1, 2):
        (package / "__init__.py").write_text(f"N = {number}")
        found = machines.call(shell, command, image=image).split()
        assert found[0] == str(number) and "notes.txt" not in found
    app = scaler.App("kept")
    app.function(image=image, gpu="b")(shell)
    app.deploy(client=machines.client)
    shutil.rmtree(package)
    assert scaler.Function.from_name("kept", "shell", client=machines.client).remote(command).startswith("2")
    with contextlib.closing(sqlite3.connect(f"file:{machines.state}/state.db?mode=ro", uri=True)) as state:
        held = "SELECT count(*) FROM image_holders, functions, json_each(blobs) WHERE value = blob AND stem = ?"
        assert state.execute(held, ["kept/shell"]).fetchone() == (1,)


def test_a_build_function_runs_again_only_when_it_or_what_it_uses_changes(machines, counter):
    step, runs = counter
    volume = Volume.from_name("baked", create_if_missing=True, client=machines.client)

    def image(model, blank_lines=0):
        source = "\n" * blank_lines + "def bake(): os.system(STEP); open('/weights/name', 'w').write(MODEL['name'])"
        exec(source, scope := {"os": os, "STEP": step, "MODEL": {"name": model, "tags": {"x", "y"}}})
        return SLIM.run_function(scope["bake"], volumes={"/weights": volume})

    for model, blank_lines, expected in (("small", 0, 1), ("small", 3, 1), ("large", 0, 2)):
        machines.call(lambda: 1, image=image(model, blank_lines))
        assert (runs(), b"".join(volume.read_file("name"))) == (expected, model.encode())


def test_requirements_are_read_as_people_save_them(machines, wheels, tmp_path):
    (tmp_path / "requirements.txt").write_bytes("# ours\r\n-r base/more.txt  # theirs\r\n".encode("utf-16"))
    (tmp_path / "base").mkdir()
    (tmp_path / "base/more.txt").write_bytes(codecs.BOM_UTF8 + b"solid \\\r\n >=1\r\n-c pins.txt")
    (tmp_path / "base/pins.txt").write_text("shape<2")
    (tmp_path / "pyproject.toml").write_text("[project]\ndependencies = []\noptional-dependencies.more = ['numpy']")
    image = SLIM.pip_install_from_requirements(tmp_path / "requirements.txt", **wheels)
    with machines.running(
        version_of, image=image.pip_install_from_pyproject(tmp_path / "pyproject.toml", ["more"], **wheels)
    ) as run:
        assert [run("shape"), run("numpy")] == ["1.0", "0.1"]
    (tmp_path / "base/pins.txt").write_text("-e .")
    with pytest.raises(ValueError, match=r"pins\.txt names '-e \.'"):
        machines.call(version_of, "shape", image=image)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda wheels: SLIM.pip_install("shape==9", **wheels), r"(?s)pip_install shape==9` failed.*No solution"),
        (lambda _: SLIM.run_commands("echo the cause >&2; exit 3", "echo later"), r"status 3:\nthe cause$"),
        (lambda _: SLIM.run_function(lambda: 1 / 0), "ZeroDivisionError"),
        (lambda _: SLIM.run_function(lambda: __import__("time").sleep(600), timeout=0.2), "timeout of 0.2 s"),
        (lambda _: SLIM.apt_install("coreutils", "no-such-package"), "lacks no-such-package; run `apt-get install no"),
    ],
)
def test_a_failed_build_says_why_and_leaves_nothing(machines, wheels, change, message):
    before = machines.cached("a", "image")
    with pytest.raises(ImageBuildError, match=message):
        machines.call(lambda: 1, image=change(wheels))
    assert machines.cached("a", "image") <= before


def test_a_build_that_is_killed_starts_again_from_nothing(machines, counter):
    step, runs = counter
    first_time = f"test $(wc -l < {step.split()[-1]}) -gt 1 || {{ touch /half; exec sleep 613; }}"
    with ThreadPoolExecutor(1) as pool:
        image = SLIM.apt_install("coreutils").run_commands(f"{step}; {first_time}")
        call = pool.submit(machines.call, os.path.exists, "/half", image=image)

        def sleeper():
            with contextlib.suppress(psutil.NoSuchProcess):
                return [p for p in machines.managers["a"].descendants() if p.cmdline() == ["sleep", "613"]]

        builder = next(
            parent for parent in eventually(sleeper)[0].parents() if "step import" not in str(parent.cmdline())
        )
        builder.kill()
        if call.exception() is not None:
            assert machines.call(os.path.exists, "/half", image=image) is False
        else:
            assert call.result() is False
    assert runs() == 2


def test_the_cache_evicts_what_is_oldest_and_not_in_use(machines, add_machine):
    add_machine("small", SCALER_CACHE_GIB=str(2.5 / 1024))
    first, second, third = (SLIM.run_commands(f"head -c 1000000 /dev/zero > /{name}") for name in "xyz")
    with machines.running(shell, image=first, on="small") as run:
        run("true")
        (held,) = machines.cached("small", "image")
        pid = machines.call(os.getpid, image=second, on="small")
        (unused,) = machines.cached("small", "image") - {held}
        eventually(lambda: not psutil.pid_exists(pid))
        machines.call(os.getpid, image=third, on="small")
        assert len(machines.cached("small", "image")) == 2 and held.exists() and not unused.exists()
        assert run("wc -c < /x") == "1000000"


def test_a_machine_without_namespaces_builds_packages_and_refuses_mounts(machines, add_machine, wheels):
    jail = "bwrap --unshare-user --disable-userns --cap-drop ALL --die-with-parent --dev-bind / /"
    add_machine("locked", prefix=jail.split())
    assert machines.call(version_of, "shape", image=SLIM.pip_install("shape", **wheels), on="locked") == "2.0"
    with pytest.raises(scaler.IsolationError, match="allow unprivileged user namespaces"):
        machines.call(shell, "true", image=SLIM.workdir("/scaler-work"), on="locked")
    with pytest.raises(scaler.IsolationError, match="allow unprivileged user namespaces"):
        scaler.Sandbox.create(capabilities={"LOCKED": -1}, client=machines.client)


def test_an_image_borrows_the_managers_web_server(machines):
    def load():
        before = importlib.util.find_spec("click")
        import uvicorn.protocols.http.h11_impl

        return before, uvicorn.__name__, importlib.util.find_spec("fastapi")

    assert machines.call(load, image=SLIM) == (None, "uvicorn", None)


def test_a_run_shows_the_build_and_a_shell_opens_in_the_environment(machines, wheels, tmp_path):
    (tmp_path / "program.py").write_text(
        "import scaler\n"
        "app = scaler.App()\n"
        f"image = scaler.Image.debian_slim().pip_install('shape==1.0', 'solid', **{wheels!r}).workdir('/scaler-work')\n"
        "with image.imports():\n"
        "    import shape\n"
        "volume = scaler.Volume.from_name('shell', create_if_missing=True)\n"
        "@app.function(image=image, secrets=[scaler.Secret.from_dict({'KEY': 'value'})], volumes={'/data': volume})\n"
        "def work(): print('version', shape.VERSION)\n"
    )
    ended = machines.command("run", "program.py::work", cwd=tmp_path)
    assert "+ shape==1.0" in ended.stdout + ended.stderr and "version 1.0" in ended.stdout, ended
    ended = machines.command("shell", "program.py::work", cwd=tmp_path, input="echo $KEY $PWD > /data/a; shape; exit 7")
    assert ended.returncode == 7 and "\n1.0 " in f"\n{ended.stdout}", ended
    assert machines.command("shell", "program.py", "-c", "cat /data/a", cwd=tmp_path).stdout == "value /scaler-work\n"


@pytest.mark.parametrize(
    ("mistake", "kind", "message"),
    [
        (lambda: Image.from_registry("ubuntu"), NotImplementedError, "from_registry.*debian_slim"),
        (lambda: Image.from_dockerfile("Dockerfile"), NotImplementedError, "from_dockerfile.*debian_slim"),
        (lambda: SLIM.dockerfile_commands("RUN true"), AttributeError, "dockerfile_commands is not supported"),
        (lambda: Image.debian_slim(python_version="3.7"), ValueError, "python_version='3.7'"),
        (lambda: SLIM.run_function(print, gpu="A10G"), scaler.InvalidError, "gpu='A10G'"),
        (lambda: SLIM.pip_install("--upgrade"), ValueError, "extra_options"),
        (lambda: SLIM.apt_install("git curl"), ValueError, "one for each argument"),
        (lambda: SLIM.workdir("app"), ValueError, "absolute"),
        (lambda: SLIM.add_local_dir(".", "/app", ignore="*.pyc"), TypeError, "list of patterns"),
        (lambda: SLIM.env({"PORT": 80}), TypeError, "PORT.*string"),
        (lambda: scaler.App().function(image="python:3.12")(shell), TypeError, r"scaler\.Image"),
    ],
)
def test_a_mistake_is_named_where_it_is_made(mistake, kind, message):
    with pytest.raises(kind, match=message):
        mistake()


def test_a_missing_local_file_is_named_before_anything_runs(machines, tmp_path):
    for image in (SLIM.add_local_file(tmp_path / "gone", "/x"), SLIM.pip_install_from_requirements(tmp_path / "gone")):
        with pytest.raises(FileNotFoundError, match="gone"), machines.running(shell, image=image):
            pytest.fail("the app started")
