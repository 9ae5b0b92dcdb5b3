"""Volumes move between machines that share no files, and nothing leads out of one."""
# ruff: noqa: F811

import asyncio
import io
import os
import random
import subprocess
import tracemalloc
import uuid

import pytest

import scaler
from harness import eventually
from machines import machines  # noqa: F401
from scaler import Volume
from scaler._environment.store import Store
from scaler._environment.tree import Entry

MIB = 1 << 20
# The host has no such directory.
TOP = f"/scaler-{uuid.uuid4().hex}"


@pytest.fixture
def volume(machines):
    return Volume.from_name(uuid.uuid4().hex, create_if_missing=True, client=machines.client)


def mounted(machines, volume, on="a"):
    """Runs shell commands in it, and the methods `commit` and `reload`."""

    def run(*steps):
        output = b""
        for step in steps:
            if step in ("commit", "reload"):
                getattr(volume, step)()
            else:
                output = subprocess.run(step, shell=True, cwd=TOP, check=True, stdout=subprocess.PIPE).stdout
        return output.decode().strip()

    return machines.running(run, on=on, volumes={TOP: volume}, max_containers=1)


def paths(volume):
    return [entry.path for entry in volume.listdir("/", recursive=True)]


def content(volume, path):
    return b"".join(volume.read_file(path))


def put(volume, force=False, **files):
    with volume.batch_upload(force=force) as batch:
        for name, data in files.items():
            batch.put_file(io.BytesIO(data), name.replace("__", "/"))


@pytest.mark.every_python
def test_changes_cross_machines_by_commit_and_reload(machines, volume):
    put(volume, kept=b"1", changed=b"1", removed=b"1", folder__inner=b"1", shape=b"1")
    with mounted(machines, volume) as first, mounted(machines, volume, "b") as second:
        second("true")
        first(
            "printf 2 > changed; rm -r removed folder shape; mkdir -p shape/x empty; printf 3 > folder; : > 'né w'",
            f"printf '#!/bin/sh\\necho ran' > run; chmod +x run; ln -s ../kept shape/up; ln -s {TOP}/kept absolute",
            "commit",
        )
        assert second("cat changed removed") == "11"
        assert second("reload", "cat kept changed folder shape/up absolute; ./run") == "12311ran"
        assert second("find . -mindepth 1 -printf '%P\\n' | LC_ALL=C sort").split("\n") == paths(volume)
    assert paths(volume) == [
        "absolute",
        "changed",
        "empty",
        "folder",
        "kept",
        "né w",
        "run",
        "shape",
        "shape/up",
        "shape/x",
    ]
    assert content(volume, "shape/up") == b"1"
    assert not os.path.exists(TOP)


def test_the_last_writer_of_a_file_wins_and_other_files_merge(machines, volume):
    put(volume, shared=b"0", folder__old=b"0")
    with mounted(machines, volume) as first, mounted(machines, volume, "b") as second:
        second("true")
        first("printf a > shared; printf a > folder/new", "commit")
        second("printf b > shared; printf b > own; rm -r folder", "commit")
        assert paths(volume) == ["folder", "folder/new", "own", "shared"]
        assert first("reload", "cat shared own folder/*") == second("reload", "cat shared own folder/*") == "bba"


def test_changes_are_committed_in_the_background_and_at_the_end(machines, volume):
    with mounted(machines, volume) as run:
        run("printf 1 > early")
        eventually(lambda: paths(volume) == ["early"])
        run("printf 2 > late")
    eventually(lambda: paths(volume) == ["early", "late"])


def test_a_rewrite_that_keeps_the_size_and_the_time_is_noticed(machines, volume):
    put(volume, file=b"1")
    with mounted(machines, volume) as run:
        for digit in "23":
            run(
                f"touch -r file /dev/shm/$$; printf {digit} > file; touch -r /dev/shm/$$ file; rm /dev/shm/$$", "commit"
            )
            assert content(volume, "file") == digit.encode()


def test_only_changed_content_moves_and_in_bounded_memory(machines, volume, tmp_path, monkeypatch):
    data = random.randbytes(48 * MIB + 5)
    (large := tmp_path / "large").write_bytes(data)
    sent, send = [], Store.put
    monkeypatch.setattr(Store, "put", lambda store, chunks: sent.extend(map(len, chunks)) or send(store, chunks))
    tracemalloc.start()
    try:
        for name in ("first", "second"):
            with volume.batch_upload() as batch:
                batch.put_file(large, name)
        with open(tmp_path / "copy", "wb") as copy:
            volume.read_file_into_fileobj("second", copy)
        assert tracemalloc.get_traced_memory()[1] < 32 * MIB
    finally:
        tracemalloc.stop()
    assert sum(sent) == len(data) and (tmp_path / "copy").read_bytes() == data

    def moved(change):
        """The bytes that the container sends and fetches."""
        counts, send, fetch = [0, 0], Store.put, Store.get
        Store.put = lambda store, chunks: (
            counts.__setitem__(0, counts[0] + sum(map(len, chunks))) or send(store, chunks)
        )
        Store.get = lambda store, digests: (
            counts.__setitem__(1, counts[1] + len(digests) * MIB) or fetch(store, digests)
        )
        try:
            subprocess.run(change, shell=True, cwd=TOP, check=True)
            volume.reload()
        finally:
            Store.put, Store.get = send, fetch
        return counts

    monkeypatch.undo()
    with machines.running(moved, volumes={TOP: volume}, max_containers=1) as change:
        assert change("touch second") == [0, 0]
        assert change("printf changed | dd of=first oflag=seek_bytes seek=5000000 conv=notrunc status=none") == [MIB, 0]
        put(volume, True, second=b"x" * MIB + data[MIB:])
        assert change("true") == [0, MIB]
    assert content(volume, "first") == data[:5_000_000] + b"changed" + data[5_000_007:]


def test_a_machine_keeps_one_copy_for_its_containers(machines, volume):
    put(volume, weights=b"1", other=b"1")
    before = machines.cached("a", "volume")
    with mounted(machines, volume) as first, mounted(machines, volume) as second:
        assert first("cat weights") == second("cat weights") == "1"
        (cached,) = machines.cached("a", "volume") - before
        first("printf 2 > other", "commit")
        assert second("cat other") == "1"
        with mounted(machines, volume) as third:
            assert third("cat weights other") == "12"
        assert (cached / "files/weights").stat().st_nlink == 2


def test_a_commit_is_whole_or_absent_and_survives_a_crash(machines, volume):
    large = random.randbytes(MIB + 1)
    put(volume, first=b"1", large=large)
    with pytest.raises(FileExistsError, match="'/first' exists already"):
        put(volume, another=b"2", first=b"2")
    with pytest.raises(FileExistsError, match="not a directory"):
        put(volume, True, first__inner=b"2")
    with pytest.raises(ZeroDivisionError), volume.batch_upload() as batch:
        batch.put_file(io.BytesIO(b"2"), "another")
        raise ZeroDivisionError
    machines.scheduler.restart()
    assert paths(volume) == ["first", "large"] and content(volume, "large") == large


def test_no_path_or_link_leads_out(machines, volume, tmp_path):
    with mounted(machines, volume) as run:
        with pytest.raises(ValueError, match=r"symbolic link that could lead outside.*like 2 more"):
            run(
                "ln -s /etc/passwd absolute; ln -s .. up; ln -s . here; ln -s here/.. sly; mkfifo pipe; : > fine",
                "commit",
            )
        assert paths(volume) == ["fine", "here"]
        put(volume, folder__file=b"1")
        run(f"rm absolute up sly; ln -s {tmp_path} folder")
        with pytest.raises(NotADirectoryError):
            run("reload")
        run("rm folder")
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ValueError, match=r"'\.\.'"):
        put(volume, **{"a/../../b": b""})
    (tmp_path / "link").symlink_to("/etc/passwd")
    with pytest.raises(ValueError, match="link' is a symbolic link"), volume.batch_upload() as batch:
        batch.put_directory(tmp_path, "/")
    for path, entry in (("../up", Entry("file")), ("link", Entry("link", content="../x"))):
        with pytest.raises(scaler.InvalidError, match="could lead outside"):
            Store(machines.client).commit(("main", volume.name), {path: entry})


def test_a_mount_hides_and_spares_the_hosts_directory_and_may_be_read_only(machines, volume, tmp_path):
    put(volume, inside=b"1")
    (tmp_path / "hosts").touch()

    def look():
        with pytest.raises(OSError, match="Read-only"):
            (tmp_path / "new").touch()
        return os.listdir(tmp_path)

    assert machines.call(look, volumes={tmp_path: volume.read_only()}) == ["inside"]
    assert os.listdir(tmp_path) == ["hosts"]


def test_mistakes_are_named(machines, volume):
    missing = Volume.from_name("absent")
    with pytest.raises(scaler.NotFoundError, match="no volume named 'absent'"), mounted(machines, missing):
        pytest.fail("the app started")
    with pytest.raises(scaler.InvalidError, match="not mounted here"):
        machines.call(lambda: volume.commit())
    with pytest.raises(FileNotFoundError, match="has no '/nothing'"):
        volume.listdir("nothing")
    for volumes, message in (
        ({"data": volume}, "absolute"),
        ({"/": volume}, "hide"),
        ({"/a": volume, "/a/b": volume}, "overlap"),
    ):
        with pytest.raises(ValueError, match=message):
            scaler.App().function(volumes=volumes)(paths)
    with mounted(machines, volume) as run:
        run("true")
        Volume.objects.delete(volume.name, client=machines.client)
        volume.hydrate()
        with pytest.raises(scaler.NotFoundError, match="deleted since it was mounted"):
            run(": > file", "commit")


@pytest.mark.every_python
def test_each_method_can_be_awaited(volume):
    async def use():
        async with volume.batch_upload.aio() as batch:
            batch.put_file(io.BytesIO(b"text"), "a/b")
            batch.put_file(io.BytesIO(b""), "a.txt")
        await volume.reload.aio()
        listed = [entry.path async for entry in volume.iterdir.aio("a")]
        pieces = [piece async for piece in volume.read_file.aio("a/b")]
        await volume.remove_file.aio("a", recursive=True)
        return listed, pieces, [(entry.path, entry.type.name) for entry in await volume.listdir.aio()]

    assert asyncio.run(use()) == (["a/b"], [b"text"], [("a.txt", "FILE")])


@pytest.mark.every_python
def test_the_commands_move_files_both_ways(machines, tmp_path):
    def run(*arguments, **options):
        return machines.command("volume", *arguments, cwd=tmp_path, **options)

    (tmp_path / "site/deep").mkdir(parents=True)
    (tmp_path / "site/deep/\x1b[2Jpage").write_text("page")
    assert run("create", "files").returncode == 0
    assert run("put", "files", "site").returncode == 0
    assert run("put", "files", "-", "/site/notes", input="notes").returncode == 0
    assert "files" in run("list").stdout
    listed = run("ls", "files", "-r", "site").stdout
    assert "[2Jpage" in listed and "\x1b" not in listed
    assert run("get", "files", "site/notes", "-").stdout == "notes"
    assert run("get", "files", "site", "copy").returncode == 0
    assert (tmp_path / "copy/deep/\x1b[2Jpage").read_text() == "page"
    assert "--force" in run("get", "files", "site/notes", "copy").stderr
    assert "-r" in run("rm", "files", "site").stderr
    assert run("rm", "files", "site", "-r").returncode == 0
    assert "has no '/site'" in run("ls", "files", "site").stderr
    assert run("delete", "files").returncode == 0
