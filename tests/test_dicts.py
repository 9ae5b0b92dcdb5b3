import asyncio
import dataclasses
import datetime
import enum
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import eventually, run_script
from scaler import Dict, FunctionCall, Queue
from scaler._state.keys import canonical

pytestmark = pytest.mark.every_python


class Colour(enum.Enum):
    RED = 1


class Level(enum.IntEnum):
    LOW = 1


@dataclasses.dataclass(frozen=True)
class Point:
    x: object
    note: str = dataclasses.field(default="", compare=False)


@pytest.fixture
def table(client):
    with Dict.ephemeral(client) as table:
        yield table


def test_it_behaves_as_a_mapping(table):
    table["a"] = 1
    table.update({"b": None, ("c", 2): [3]}, d=4)
    table["a"] = 5
    assert list(table.items()) == [("a", 5), ("b", None), (("c", 2), [3]), ("d", 4)]
    assert (list(table), list(table.values()), len(table)) == (["a", "b", ("c", 2), "d"], [5, None, [3], 4], 4)
    assert ("b" in table, "z" in table, table.get("z", 0), table.get("b", 0)) == (True, False, 0, None)
    assert (table.pop("a"), table.pop("a", "gone")) == (5, "gone")
    del table["b"]
    for absent in (table.__getitem__, table.__delitem__, table.pop):
        with pytest.raises(KeyError, match="'b'"):
            absent("b")
    table.clear()
    assert dict(table) == {}


def test_exactly_one_takes_the_lock(client, table):
    won = client.map(lambda n: table.put(n % 10, n, skip_if_exists=True), range(200))
    assert sorted(table.values()) == [n for n in range(200) if won[n]]
    assert len(table) == 10


def test_many_entries_and_large_values_come_back_whole(table):
    entries = {n: str(n) for n in range(10_000)} | {"large": bytes(9 << 20), "k" * 1000: 1}
    table.update(entries)
    assert dict(table.items()) == entries


def test_the_asynchronous_forms_work(table):
    async def main():
        await table.put.aio("a", 1)
        await table.update.aio(b=2)
        return await table.get.aio("a"), await table.len.aio(), [item async for item in table.items.aio()]

    assert asyncio.run(main()) == (1, 2, [("a", 1), ("b", 2)])


def test_equal_keys_find_one_entry(table):
    paris = datetime.timezone(datetime.timedelta(hours=1))
    for first, *others in [
        (1, 1.0, True, Fraction(1), Decimal("1.00"), 1 + 0j, Level.LOW, np.int64(1), np.float32(1)),
        (0.5, Fraction(1, 2), Decimal("0.5")),
        (datetime.datetime(2026, 1, 1, 1, tzinfo=paris), datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC)),
        (Point((1, "a"), "one"), Point((1.0, "a"), "other")),
        (Queue.from_name("q"), Queue.from_name("q", create_if_missing=True)),
        (table, table),
    ]:
        table[first] = repr(first)
        assert [table[other] for other in others] == [repr(first)] * len(others)


def test_another_process_with_another_hash_seed_finds_the_entry(client, tmp_path):
    Dict.from_name("seeds", create_if_missing=True, client=client)[frozenset("abcdef"), "x" * 2] = "found"
    program = "import scaler; print(scaler.Dict.from_name('seeds')[frozenset('fedcba'), ''.join('xx')])"
    assert run_script(program, tmp_path, SCALER_ADDRESS=client.address, PYTHONHASHSEED="7").stdout == "found\n"


SCALARS = st.sampled_from([None, Colour.RED, Level.LOW, "", "1", b"1", 0, -0.0, 1, 2**70, 2.0**70, 0.1, Decimal("0.1")])
KEYS = st.recursive(
    SCALARS | st.dates(max_value=datetime.date(1, 1, 2)) | st.just(datetime.datetime.min),
    lambda keys: st.lists(keys, max_size=2).map(tuple) | st.frozensets(keys, max_size=2) | st.builds(Point, keys),
    max_leaves=3,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.lists(KEYS, min_size=8, max_size=8))
def test_forms_are_equal_exactly_when_keys_are(keys):
    assert [[canonical(a) == canonical(b) for a in keys] for b in keys] == [[a == b for a in keys] for b in keys]


def test_the_stored_form_of_keys_never_changes():
    key = (None, -255, 0.25, "é", b"\0", frozenset({2, 1}), datetime.date(1, 1, 2), uuid.UUID(bytes=b"u" * 16))
    assert canonical(key) == b"\1t62:N0:n3:-ffn3:1/4s2:\xc3\xa9b1:\0z8:n1:1n1:2d4:n1:2u16:uuuuuuuuuuuuuuuu"
    key = (Colour.RED, Point(1j), datetime.datetime(1, 1, 1, microsecond=1), FunctionCall.from_id("x"))
    assert canonical(key) == (
        b"\1t99:e29:s10:test_dictss6:Colours3:REDc33:s10:test_dictss5:Pointj8:n1:0n1:1T10:n1:0n3:3e8h11:s4:calls1:x"
    )


@pytest.mark.parametrize(("key", "name"), [([1], "'list'"), ((1, object()), "'object'"), (float("nan"), "NaN")])
def test_other_keys_are_refused_by_name(table, key, name):
    with pytest.raises((TypeError, ValueError), match=name):
        table.update([("fine", 1), (key, 2)])
    assert len(table) == 0


def test_an_entry_expires_unless_it_is_used(cluster):
    cluster.scheduler("--dict-retention-seconds", 3)
    table = Dict.from_name("t", create_if_missing=True, client=cluster.client())
    table.update(used=1, unused=2)
    eventually(lambda: table["used"] == len(table))
    assert list(table) == ["used"]
