"""A secret reaches the containers that ask for it, and nothing else."""
# ruff: noqa: F811

import codecs
import json
import os

import psutil
import pytest

import scaler
from contained import shell, variables
from harness import eventually, run_script
from machines import add_machine, machines  # noqa: F401
from scaler import Image, Secret
from scaler._environment.variables import read_dotenv

pytestmark = pytest.mark.every_python

DOTENV = '# keys\nexport API_KEY="café $x"\n\nPLAIN = two words  # why\nPEM="a\nb"\nEMPTY=\nURL=${PLAIN}/#top\n'
VARIABLES = {"API_KEY": "café $x", "PLAIN": "two words", "PEM": "a\nb", "EMPTY": "", "URL": "two words/#top"}
ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
FOREIGN_TEXT = "café €"


def test_secrets_merge_in_order_over_the_image(machines, tmp_path, monkeypatch):
    Secret.objects.create("first", {"B": "stored", "C": "stored"}, client=machines.client)
    (tmp_path / ".env").write_text("D=file\nE=file")
    (tmp_path / "below").mkdir()
    monkeypatch.chdir(tmp_path / "below")
    secrets = [Secret.from_name("first"), Secret.from_dict({"C": "dict", "D": "dict", "F": None}), Secret.from_dotenv()]
    image = Image.debian_slim().env({"A": "image", "B": "image"})
    found = machines.call(variables, *"ABCDEF", image=image, secrets=secrets, env={"E": "env"})
    assert found == ["image", "stored", "dict", "file", "env", None]


def test_a_value_reaches_nothing_that_did_not_ask_for_it(machines, capfd):
    value = os.urandom(12).hex()
    assert machines.command("secret", "create", "hidden", "KEY", input=f"{value}\n").returncode == 0
    secret = Secret.from_name("hidden")
    app = scaler.App("hiding")
    image = Image.debian_slim().run_commands("echo it is $KEY", secrets=[secret])
    asks = app.function(name="asks", gpu="a", image=image, secrets=[secret, Secret.from_dict({"INLINE": value})])(
        variables
    )
    other = app.function(name="other", image=image)(variables)
    with app.run(client=machines.client), scaler.Sandbox.create(secrets=[secret], client=machines.client) as sandbox:
        assert asks.remote("KEY", "INLINE") == [value, value]
        assert sandbox.exec("printenv", "KEY").stdout.read() == f"{value}\n"
        assert (
            other.remote("KEY", "INLINE") == machines.client.submit(variables, "KEY", "INLINE").result() == [None] * 2
        )
        seen = [repr(Secret.from_dict({"KEY": value})), json.dumps(machines.client.status())]
        for manager in machines.managers.values():
            seen += [manager.output, *(str(words) for words in _command_lines(manager.descendants()))]
    with pytest.raises(scaler.ImageBuildError, match=r"it is \*\*\*") as failure:
        machines.call(variables, image=Image.debian_slim().run_commands("echo it is $KEY; false", secrets=[secret]))
    seen += [
        str(failure.value),
        machines.scheduler.output,
        *capfd.readouterr(),
        machines.command("secret", "list").stdout,
    ]
    assert not [text for text in seen if value in text]
    eventually(lambda: not machines.cached("a", "scratch"))
    for path in (machines.cluster.directory / "a/scaler/environments").glob("*/**/*"):
        assert path.is_symlink() or not path.is_file() or value.encode() not in path.read_bytes(), path


def _command_lines(processes):
    for process in processes:
        try:
            yield process.cmdline()
        except psutil.NoSuchProcess:
            continue


def test_any_text_arrives_under_an_ascii_locale(machines, add_machine):
    add_machine("ascii", **ASCII_LOCALE)
    secrets = [Secret.from_dict({"KEY": FOREIGN_TEXT})]
    in_bytes = "printenv KEY | od -An -tx1 | tr -d ' \\n'"

    def check_in_build():
        # An `assert` would need pytest in the image.
        if os.environ["KEY"] != FOREIGN_TEXT:
            raise ValueError("the secret has changed")

    image = Image.debian_slim().run_commands(f'echo "$KEY" café; test "$KEY" = "{FOREIGN_TEXT}"', secrets=secrets)
    image = image.run_function(check_in_build, secrets=secrets)

    for options in ({}, {"image": image}):
        assert machines.call(variables, "KEY", on="ascii", secrets=secrets, **options) == [FOREIGN_TEXT]
        inherited = machines.call(shell, in_bytes, on="ascii", secrets=secrets, **options)
        assert bytes.fromhex(inherited).decode() == f"{FOREIGN_TEXT}\n"


def test_any_text_is_taken_under_an_ascii_locale(machines, tmp_path):
    create = ("secret", "create", "foreign", f"GIVEN={FOREIGN_TEXT}", "INHERITED", "TYPED")
    created = machines.command(*create, env={**ASCII_LOCALE, "INHERITED": FOREIGN_TEXT}, input=FOREIGN_TEXT)
    assert created.returncode == 0, created.stderr
    found = machines.call(variables, "GIVEN", "INHERITED", "TYPED", secrets=[Secret.from_name("foreign")])
    assert found == [FOREIGN_TEXT] * 3

    program = """
        import os, scaler

        app = scaler.App()

        @app.function(gpu="a", secrets=[scaler.Secret.from_local_environ(["KEY"])])
        def read():
            return os.environ["KEY"]

        with app.run():
            print(ascii(read.remote()))
    """
    ended = run_script(program, tmp_path, SCALER_ADDRESS=machines.cluster.address, KEY=FOREIGN_TEXT, **ASCII_LOCALE)
    assert ended.stdout == f"{FOREIGN_TEXT!a}\n", ended.stderr


def test_what_is_missing_is_named_before_anything_runs(machines, tmp_path):
    Secret.objects.create("partial", {"A": "1"}, client=machines.client)
    for secret, kind, message in (
        (Secret.from_name("absent"), scaler.NotFoundError, "no secret named 'absent'.*scaler secret create"),
        (Secret.from_name("partial", required_keys=["A", "B"]), scaler.InvalidError, "'partial' lacks B"),
        (Secret.from_local_environ(["NOT_SET_HERE"]), scaler.InvalidError, "lacks NOT_SET_HERE"),
        (Secret.from_dotenv(tmp_path, filename="absent.env"), FileNotFoundError, r"absent\.env"),
    ):
        with pytest.raises(kind, match=message), machines.running(variables, secrets=[secret]):
            pytest.fail("the app started")


def test_the_commands_create_list_replace_and_delete(machines, tmp_path):
    (tmp_path / "keys.env").write_text("FILED=1")
    create = ("secret", "create", "managed", "A=x=y", "INHERITED", "--from-dotenv", tmp_path / "keys.env")
    assert machines.command(*create, env={"INHERITED": "2"}).returncode == 0
    assert machines.call(variables, "A", "INHERITED", "FILED", secrets=[Secret.from_name("managed")]) == [
        "x=y",
        "2",
        "1",
    ]
    assert "INHERITED" in machines.command("secret", "list").stdout
    again = machines.command("secret", "create", "managed", "A=z")
    assert again.returncode != 0 and "--force" in again.stderr
    assert machines.command("secret", "create", "managed", "--force", "A=z").returncode == 0
    assert machines.call(variables, "A", "FILED", secrets=[Secret.from_name("managed")]) == ["z", None]
    assert machines.command("secret", "delete", "managed").returncode == 0
    assert "managed" not in [secret.name for secret in Secret.objects.list(client=machines.client)]


@pytest.mark.parametrize(
    "saved",
    [
        DOTENV.encode(),
        codecs.BOM_UTF8 + DOTENV.replace("\n", "\r\n").encode(),
        DOTENV.replace("\n", "\r\n").encode("utf-16"),
        DOTENV.encode("utf-16-be"),
        DOTENV.encode("utf-32"),
        DOTENV.replace("\n", "\r").rstrip().encode() + b"\x1a",
    ],
    ids=range(6),
)
def test_a_dotenv_file_reads_the_same_however_it_was_saved(saved, tmp_path):
    (path := tmp_path / ".env").write_bytes(saved)
    assert read_dotenv(path) == VARIABLES


@pytest.mark.parametrize("line", [b'KEY="hunter2', b"hunter2", b"KEY: hunter2", b"KEY=hunter2\xe9"])
def test_a_bad_line_is_named_and_not_shown(line, tmp_path):
    (path := tmp_path / ".env").write_bytes(b"A=1\n\n" + line + b"\n")
    with pytest.raises(ValueError, match=r"\.env, line 3: ") as failure:
        read_dotenv(path)
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Secret.from_dict({"KEY=hunter2": ""}),
        lambda: Secret.from_dict({"KEY": b"hunter2"}),
        lambda: Secret.from_dict({"KEY": "hunter2\0"}),
        lambda: Secret.from_dict({"KEY": "hunter2" * 20_000}),
        lambda: scaler.App().function(secrets={"KEY": "hunter2"})(variables),
    ],
)
def test_a_mistake_is_refused_without_its_value(mistake):
    with pytest.raises((TypeError, ValueError)) as failure:
        mistake()
    assert "hunter2" not in str(failure.value)
