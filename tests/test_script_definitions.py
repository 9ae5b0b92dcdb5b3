"""Whatever a script can define works in a task as it does in the script."""

import argparse
import dataclasses
import inspect
import sys
import typing

import pytest

from scaler._serialization import bytecode

pytestmark = pytest.mark.every_python


def test_a_task_and_its_arguments_share_the_scripts_globals(programs):
    programs.hold("""
        class Missing: pass
        UNSET, MISSING, factor = object(), Missing(), 1
        class Model:
            def price(self): return factor
        def bump(model, read):
            global factor
            factor += 9
            return model.price(), read()

        assert call(bump, Model(), lambda: factor) == (10, 10)
        assert call(bump, client.send_object(Model()), client.send_object(lambda: -factor)) == (10, -10)
        agrees(lambda x, y=UNSET: (x[0] is UNSET, x[1] is MISSING, y is UNSET), [UNSET, MISSING])
        assert call(lambda: UNSET) is UNSET and call(lambda: MISSING) is MISSING
    """)


def test_a_dependent_has_the_classes_as_they_are_when_it_is_submitted(programs):
    programs.hold("""
        SCALE = 1
        class Model:
            def price(self): return SCALE
        made, sent = client.submit(Model), client.send_object(Model())
        SCALE = 2
        assert [call(lambda model: model.price(), given) for given in (made, sent)] == [2, 2]
    """)


def test_a_result_changes_neither_classes_nor_globals(programs):
    programs.hold("""
        import enum
        SCALE = 1
        class Private:
            _count = 0
        class Unit(enum.Enum):
            METRE = 1
            def scaled(self): return SCALE
        def meddle():
            global SCALE
            SCALE = Private._count = Unit.METRE.label = 7
            return Private(), Unit.METRE, lambda: SCALE

        for private, unit, read in (call(meddle), client.spawn(meddle).get()):
            assert (type(private), unit, read()) == (Private, Unit.METRE, 7)
            assert (SCALE, Private._count, unit.scaled(), hasattr(unit, "label")) == (1, 0, 1, False)
    """)


def test_a_class_that_a_task_made_comes_back_and_goes_out_again(programs):
    programs.hold("""
        def make():
            class Made:
                level = 1
            return Made()
        future = client.submit(make)
        assert call(lambda made: made.level, future) == 1
        type(future.result()).level = 2
        agrees(lambda made: made.level, future.result())
    """)


def test_functools_decorators(programs):
    programs.hold("""
        import functools
        @functools.lru_cache(maxsize=8)
        def fibonacci(n): return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
        @functools.singledispatch
        def kind(value): return "other"
        @kind.register
        def _(value: list): return [kind(item) for item in value]
        class Grid:
            @functools.cached_property
            def size(self): return fibonacci(5)
            @functools.singledispatchmethod
            def describe(self, value): return "other"
            @describe.register
            def _(self, value: int): return "int"
            @staticmethod
            @functools.cache
            def square(x): return x * x
            double = functools.partialmethod(lambda self, by, x: by * x, 2)

        agrees(fibonacci, 60)
        agrees(lambda function: function.cache_parameters(), fibonacci)
        agrees(kind, [1, "a"])
        kind.register(str, lambda value: "str")
        agrees(kind, [1, "a"])
        agrees(lambda grid: (grid.size, grid.describe(1), grid.describe(""), grid.square(3), grid.double(4)), Grid())
    """)


def test_enums(programs):
    programs.hold("""
        import datetime, enum
        class Tenor(enum.Enum):
            YEAR = (12, "1Y")
            ANNUAL = (12, "1Y")
            def __init__(self, months, label): self.months, self.label = months, label
            def longer(self, than=None): return self.months > 6
        class Code(bytes, enum.Enum):
            def __new__(cls, number, label):
                member = bytes.__new__(cls, [number])
                member._value_, member.label = number, label
                return member
            OK = (1, "fine")
        class Day(datetime.date, enum.Enum):
            FIRST = (2030, 1, 1)
        class Mode(enum.IntFlag):
            READ, WRITE = 1, 2
        class Colour(enum.StrEnum):
            RED = enum.auto()
        BY_TENOR = {Tenor.YEAR: 1}

        agrees(lambda t: (t.months, t.longer(), t is Tenor.ANNUAL, BY_TENOR[t]), Tenor.YEAR)
        agrees(lambda: (list(Tenor), Tenor((12, "1Y"))))
        agrees(lambda code, day: (bytes(code), code.label, Code(1), day.year, day), Code.OK, Day.FIRST)
        agrees(lambda mode: (mode & Mode.READ, ~Mode.READ, mode is Mode(3), repr(mode)), Mode.READ | Mode.WRITE)
        agrees(lambda colour: (f"{colour}", colour.upper(), Colour["RED"]), Colour.RED)
    """)


def test_dataclasses_named_tuples_and_slots(programs):
    programs.hold("""
        import collections, dataclasses, typing
        @dataclasses.dataclass(frozen=True, slots=True)
        class Leg:
            amount: int = 1
        @dataclasses.dataclass
        class Trade:
            leg: "Leg"
            tags: list = dataclasses.field(default_factory=list, metadata={"a": 1})
            limit: typing.ClassVar[int] = 3
        class Pair(typing.NamedTuple):
            left: int
            right: int = 2
        Point = collections.namedtuple("Point", "x y")

        agrees(lambda t: [f.name for f in dataclasses.fields(t) if f.default is dataclasses.MISSING], Trade(Leg()))
        agrees(lambda t: (dataclasses.asdict(t), dataclasses.replace(t, tags=[1]), repr(t)), Trade(Leg()))
        agrees(lambda: typing.get_type_hints(Trade)["leg"]())
        agrees(lambda leg: hasattr(leg, "__dict__"), Leg())
        agrees(lambda pair, point: (pair._replace(left=5), Pair(0), point._asdict()), Pair(1), Point(1, 2))
    """)


def test_instances_among_a_classs_own_globals_are_loaded_with_its_methods(programs):
    programs.hold("""
        OFFSET = 10
        class Key:
            def __init__(self, name): self.name = name
            def __hash__(self): return hash(self.name)
            def __eq__(self, other): return self.name == other.name
            def __getstate__(self): return self.name, OFFSET
            def __setstate__(self, state): self.name = state[0] if state[1] == OFFSET else None
            def rank(self): return RANKS[self], len(HISTORY), self.FIRST.name
        class History(list):
            def size(self): return len(HISTORY)
        Key.FIRST, RANKS, HISTORY = Key("a"), {Key("a"): 1}, History([1, 2])

        agrees(Key.rank, Key("a"))
        agrees(lambda: HISTORY.size())
    """)


def test_metaclasses_and_subclass_hooks_do_their_work_once(programs):
    programs.hold("""
        import abc
        class Counting(abc.ABCMeta):
            made = []
            def __new__(meta, name, bases, namespace, **options):
                meta.made.append(name)
                return super().__new__(meta, name, bases, namespace, **options)
        class Plugin(metaclass=Counting):
            registry = []
            def __init_subclass__(cls, *, key): Plugin.registry.append((key, cls))
            @abc.abstractmethod
            def run(self): pass
        class Fast(Plugin, key="fast"):
            def run(self): return super().run(), "fast"
        Plugin.register(int)

        for _ in range(2):
            agrees(lambda: (Counting.made, Plugin.registry, Fast().run(), isinstance(1, Plugin)))
            agrees(lambda plugin: (len(plugin.registry), Plugin.__abstractmethods__), Fast())
    """)


def test_typing_constructs(programs):
    programs.hold("""
        from typing import Generic, NewType, ParamSpec, Protocol, TypedDict, TypeVar, TypeVarTuple, runtime_checkable
        UserId, T, P, Ts = NewType("UserId", int), TypeVar("T", bound="Box"), ParamSpec("P"), TypeVarTuple("Ts")
        class Box(Generic[T, P, *Ts]):
            size = 1
        class Cell(Generic[T]): pass
        class Row(TypedDict, total=False):
            a: UserId
        @runtime_checkable
        class Sized(Protocol):
            def size(self) -> int: ...

        agrees(lambda: (UserId(1), UserId, T, P, Box.__parameters__, Cell[int]().__orig_class__))
        agrees(lambda box: (Row(a=1), Row.__optional_keys__, isinstance(box, Sized), isinstance(1, Sized)), Box())
    """)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the syntax is newer")
def test_type_parameters_and_aliases(programs):
    programs.hold("""
        type Tree = int | list[Tree]
        type Pair[T] = tuple[T, T]
        class Node[T: Node]:
            def first[U](self, pair: Pair[U]) -> U: return pair[0]

        agrees(lambda: (repr(Tree.__value__), repr(Pair[int]), Node[Node]().first((1, 2)), Node.__type_params__))
    """)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are not lazy")
def test_annotations_that_name_what_is_not_defined(programs):
    programs.hold("""
        import dataclasses
        @dataclasses.dataclass
        class Row:
            cells: Undefined
            def __call__(self, x: Undefined): return x
        def rest(row: Undefined) -> Undefined: return row.cells[1:]

        agrees(rest, Row([1, 2]))
        agrees(Row([]), 1)
    """)


@pytest.mark.skipif(sys.version_info < (3, 15), reason="the syntax is newer")
def test_lazy_imports(programs):
    source = """
        lazy import colorsys
        lazy from fractions import Fraction
        lazy import helper
        agrees(lambda: (colorsys.ONE_THIRD, Fraction(1, 2), helper.third()))
    """
    programs.hold(source, {"helper.py": "lazy import other\ndef third(): return other.X", "other.py": "X = 3"})


def test_generic_and_recursive_pydantic_models(programs):
    programs.hold("""
        from typing import Generic, TypeVar
        import pydantic
        T, LIMIT = TypeVar("T"), 5
        class Box(pydantic.BaseModel, Generic[T]):
            item: T
        class Order(Box[int]):
            inner: "Order | None" = None
            @pydantic.field_validator("item")
            @classmethod
            def capped(cls, value): return min(value, LIMIT)

        agrees(lambda box: (isinstance(box, Box[int]), Box[int](item="2"), box.model_dump()), Box[int](item=1))
        assert type(call(lambda: Box[str](item="a"))) is Box[str]
        for LIMIT in (5, 6):
            agrees(lambda: Order(item=9, inner={"item": "1"}))
    """)


def test_a_task_can_pickle_the_scripts_objects_itself(programs):
    programs.hold("""
        import multiprocessing, pickle
        class Model: pass
        def square(x): return x * x
        def task():
            forking, spawning = map(multiprocessing.get_context, ("fork", "spawn"))
            with forking.Pool(1) as pool, spawning.Pool(1) as new:
                return type(pickle.loads(pickle.dumps(Model()))) is Model, pool.map(square, [2]), new.map(abs, [-1])
        assert call(task) == (True, [4], [1])
    """)


def test_globals_that_only_a_string_names(programs):
    programs.hold("""
        RATE = 2
        agrees(lambda: (eval("RATE + 1"), globals().get("RATE")))
        del RATE
        agrees(lambda: globals().get("RATE"))
    """)


def test_classes_with_their_own_new_or_getattr(programs):
    programs.hold("""
        class Only:
            _instance = None
            def __new__(cls):
                cls._instance = cls._instance or super().__new__(cls)
                return cls._instance
        class Counted:
            made = 0
            def __new__(cls):
                cls.made += 1
                return super().__new__(cls)
        class Proxy:
            def __init__(self, target): self.target = target
            def __getattr__(self, name): return getattr(self.target, name)
        def rename():
            Only().name = "task"
            return Only()

        agrees(lambda only, _: (only is Only(), Counted.made), Only(), Counted())
        assert call(lambda: Only()) is Only()
        Only().name = "program"
        assert (call(rename).name, Only().name) == ("task", "program")
        agrees(lambda proxy: proxy.upper(), Proxy("a"))
    """)


def test_subclasses_and_registrations_with_abstract_classes(programs):
    programs.hold("""
        import collections.abc
        class Plugin: pass
        class Row: pass
        collections.abc.Sequence.register(Row)
        def names(): return [kind.__name__ for kind in Plugin.__subclasses__()]

        agrees(lambda row: isinstance(row, collections.abc.Sequence), Row())
        class First(Plugin): pass
        agrees(names)
        class Second(Plugin): pass
        agrees(names)
    """)


@pytest.mark.parametrize("module", [argparse, dataclasses, typing], ids=lambda module: module.__name__)
def test_bytecode_is_read_as_dis_reads_it(module):
    for code in bytecode.nested_codes(compile(inspect.getsource(module), module.__file__, "exec")):
        assert list(bytecode.instructions(code)) == list(bytecode.instructions_from_dis(code))


def test_an_object_whose_dict_is_another_object_keeps_it(programs):
    library = """
        class Bunch(dict):
            def __init__(self, **entries):
                super().__init__(**entries)
                self.__dict__ = self
    """
    program = """
        import library
        class Bunch(dict):
            def __init__(self, **entries):
                super().__init__(**entries)
                self.__dict__ = self
        class Borg:
            shared = {}
            def __init__(self): self.__dict__ = self.shared
        class Hive:
            shared = {}
            def __new__(cls):
                made = super().__new__(cls)
                made.__dict__ = cls.shared
                return made
        class View:
            __slots__ = ("label", "__dict__")
            def __init__(self, entries): self.__dict__, self.label = entries, "view"

        def write_item(bunch):
            bunch["size"] = 2
            return bunch.size
        def write_attribute(member):
            member.size = 3
            return type(member)().size

        for kind in (Bunch, library.Bunch):
            captured = kind(size=1)
            assert call(write_item, kind(size=1)) == call(write_item, kind()) == call(lambda: write_item(captured)) == 2
            assert write_item(call(kind, size=1)) == 2 and captured.size == 1
        for kind in (Borg, Hive):
            kind().size = 1
            assert call(write_attribute, kind()) == 3 and kind().size == 1
        entries = {"size": 1}
        agrees(lambda view, entries: (vars(view) is entries, view.label), View(entries), entries)
    """
    programs.hold(program, {"library.py": library})
