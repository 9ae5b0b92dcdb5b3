"""Writes random programs that change themselves between calls, and that check each call against a local one.

Run it with a range of seeds to try more of them than the tests do: `python tests/generated_programs.py 0 500`.
"""

import random
import sys
import tempfile
import textwrap

from harness import run_script

# The oracle is a fork of the program, made at the moment of submitting.
PRELUDE = """
import dataclasses, enum, functools, importlib, os, pathlib, sys, types, warnings
{first_imports}
sys.dont_write_bytecode = True
warnings.simplefilter("error", RuntimeWarning)
warnings.simplefilter("ignore", DeprecationWarning)
warnings.filterwarnings("ignore", ".*will not survive a restart")
client = scaler.Client(os.environ["ADDRESS"]) if "ADDRESS" in os.environ else scaler.Client.local(2)
checks = []

def shown(value):
    if isinstance(value, (tuple, list)):
        return [shown(item) for item in value]
    if isinstance(value, enum.Enum) or value is UNSET:
        return id(value)
    return (id(type(value)), shown(list(vars(value).values()))) if hasattr(value, "__dict__") else repr(value)

def outcome(call):
    try:
        return repr(shown(call()))
    except (AttributeError, LookupError, NameError, TypeError) as error:
        return type(error).__name__

def locally(function, argument):
    reader, writer = os.pipe()
    if (pid := os.fork()) == 0:
        os.write(writer, outcome(lambda: function(argument)).encode())
        os._exit(0)
    os.close(writer)
    with open(reader) as pipe:
        expected = pipe.read()
    os.waitpid(pid, 0)
    return expected

def now(call):
    try:
        value = call()
    except Exception as error:
        return functools.partial(throw, error)
    return lambda: value

def throw(error):
    raise error

def same(value):
    return value

def relay(function, argument):
    return scaler.Client().submit(function, argument).result()

WAYS = dict(
    submit=lambda f, x: client.submit(f, x).result,
    keyword=lambda f, x: client.submit(f, x=x).result,
    partial=lambda f, x: client.submit(functools.partial(f, x)).result,
    executor=lambda f, x: client.executor().submit(f, x).result,
    map=lambda f, x: now(lambda: client.map(f, [x])[0]),
    imap=lambda f, x: now(lambda: list(client.imap(f, [x]))[0]),
    literal=lambda f, x: client.get(dict(out=(f, x)), ["out"], block=False)["out"].result,
    nested=lambda f, x: client.submit(relay, f, x).result,
    spawn=lambda f, x: client.spawn(f, x).get,
    # These give the task a copy of the argument that was made earlier.
    future=lambda f, x: client.submit(f, client.submit(same, x)).result,
    sent=lambda f, x: client.submit(f, client.send_object(x)).result,
    inside=lambda f, x: client.submit(lambda pair: f(pair[0]), [client.send_object(x)]).result,
    node=lambda f, x: client.get(dict(a=(same, x), out=(f, "a")), ["out"], block=False)["out"].result,
)

def check(way, function, argument):
    line = sys._getframe(1).f_lineno
    checks.append((line, way, locally(function, argument), WAYS[way](function, argument)))
"""
ENDING = """
for line, way, expected, result in checks:
    if (got := outcome(result)) != expected:
        print(f"line {line}, by {way}: {got}, not {expected}")
print("checked", len(checks))
client.disconnect()
"""
SCRIPT = """
from desk import rates
from desk.rates import LIMITS, MISSING, bump
UNSET, SCALE, NAME, ITEMS, TABLE = object(), 1, "a", [1], {"k": [0]}

class Side(enum.Enum):
    BUY = (1, "b")
    SELL = (-1, "s")
    def __init__(self, sign, letter):
        self.sign, self.letter = sign, letter
    def scaled(self):
        return self.sign * SCALE

@functools.singledispatch
def kind(value):
    return "other"

def counter():
    count = 0
    def step(x):
        nonlocal count
        count += 1
        return count, peek()
    def peek():
        return count
    return step

def collector():
    seen = []
    return lambda x: (seen.append(1), len(seen))[1]
"""
RATES = """
RATE = {0}
LIMITS = {{"low": {1}}}
MISSING = object()

class Config:
    level = {2}
    def __init__(self):
        self.depth = {3}
    def price(self):
        return self.depth + RATE + self.level + {4}

config = Config()

def bump(x=MISSING, by={5}):
    return by + RATE + {6}, x is MISSING

def is_limits(x):
    return x is LIMITS

def rate():
    return RATE + {7}
"""
BOOKS = """
from desk.rates import RATE, Config, rate
from desk import rates

class Book(Config):
    def value(self):
        return self.price() + RATE + {0}

def total(x):
    return rate() + rates.rate() + RATE + Book().value() + {1}
"""

COPYING_WAYS = ["future", "sent", "inside", "node"]
OTHER_WAYS = ["submit", "submit", "keyword", "partial", "executor", "map", "imap", "literal", "nested", "spawn"]
READS = [
    *("SCALE", "NAME", "list(ITEMS)", "list(TABLE['k'])", "Side.SELL.scaled()", "Side.BUY.letter", "Side.BUY", "UNSET"),
    *("Model.level", "Model().price()", "Model(2)", "Child(3).price()", "ORIGIN.price()", "cached(2)", "helper(x)"),
    *("kind(1), kind('a')", "x is UNSET", "x is ITEMS", "x is TABLE['k']", "x is ORIGIN", "x is helper", "x is Model"),
    *(
        "isinstance(x, Model)",
        "x.price() if hasattr(x, 'price') else 0",
        "x(0) if callable(x) and x is not Model else 0",
    ),
    *("rates.RATE", "dict(rates.LIMITS)", "dict(LIMITS)", "rates.is_limits(LIMITS)", "rates.is_limits(x)", "bump()"),
    *("rates.bump(MISSING)", "rates.bump(x)", "rates.config.price()", "rates.Config.level", "rates.rate()"),
    *(
        "books.total(0)",
        "books.Book().value()",
        "isinstance(x, rates.Config)",
        "getattr(rates, 'RA' + 'TE'[:SCALE + 9])",
    ),
]
# A worker may keep what a task writes to a global, so each of these puts it back once it has been seen.
WRITES = [
    ("global SCALE; SCALE += 100", "SCALE -= 100"),
    ("ITEMS.append(9)", "ITEMS.pop()"),
    ("Model.level += 100", "Model.level -= 100"),
    ("LIMITS['low'] += 100", "LIMITS['low'] -= 100"),
    ("rates.RATE += 100", "rates.RATE -= 100"),
]
OWN_ARGUMENTS = ["7", "[1, 2]", "Model(4)", "Child(5)", "Side.SELL", "UNSET", "Model", "rates.Config()", "books.Book()"]
OTHER_ARGUMENTS = [
    "ITEMS",
    "TABLE['k']",
    "ORIGIN",
    "helper",
    "LIMITS",
    "rates.LIMITS",
    "lambda x: (SCALE, list(ITEMS))",
]
STATEFUL_CALLABLES = ["Model(1).fit", "Child(1)", "ORIGIN.fit", "counter()", "collector()", "[].__contains__"]


class Generator:
    def __init__(self, seed):
        self._random = random.Random(seed)
        self.files = {"desk/__init__.py": "", "desk/rates.py": self._filled(RATES), "books.py": self._filled(BOOKS)}

    def program(self, steps):
        imports = ["import scaler", "import books"]
        self._random.shuffle(imports)
        lines = [PRELUDE.format(first_imports="\n".join(imports)), SCRIPT, self._classes(), self._helper()]
        lines += map(self._task, range(3))
        for _ in range(steps):
            lines += [self._change() for _ in range(self._random.randrange(3))]
            lines.append(self._check())
        return "\n".join([*lines, ENDING])

    def _number(self):
        return self._random.randrange(3)

    def _filled(self, text):
        return text.format(*(self._number() for _ in range(8)))

    def _classes(self):
        text = """
            @dataclasses.dataclass
            class Model:
                weight: int = {0}
                seen: list = dataclasses.field(default_factory=list)
                level = {1}
                def price(self):
                    return self.weight * SCALE + self.level + len(ITEMS) + {2}
                def fit(self, x):
                    self.seen.append(1)
                    return len(self.seen), len(ORIGIN.seen), self.price()
            class Child(Model):
                def price(self):
                    return super().price() + rates.RATE
                __call__ = Model.fit
            ORIGIN = Model({3})
        """
        return textwrap.dedent(self._filled(text))

    def _helper(self):
        text = """
            def helper(x, by={0}):
                return SCALE + by + {1}
            @functools.cache
            def cached(x):
                return x * {2}
        """
        return textwrap.dedent(self._filled(text))

    def _task(self, index):
        reads = ", ".join(self._random.sample(READS, self._random.randrange(1, 8)))
        write, undo = self._random.choice(WRITES) if self._random.random() < 0.4 else ("pass", "pass")
        own = "if type(x) is list: x.append(5)" if self._random.random() < 0.3 and write == "pass" else "pass"
        return f"def task{index}(x):\n {write}\n {own}\n try:\n  return {reads},\n finally:\n  {undo}"

    def _change(self):
        number = self._number()
        changes = [
            lambda: f"SCALE = {number}",
            lambda: f"NAME = {str(number)!r}",
            lambda: f"ITEMS.append({number})",
            lambda: f"ITEMS = [{number}]",
            lambda: f"TABLE['k'] = [{number}]",
            lambda: f"TABLE['k'].append({number})",
            lambda: f"Model.level = {number}",
            lambda: f"ORIGIN.weight = {number}",
            lambda: f"Side.BUY.letter = {str(number)!r}",
            lambda: f"helper.__defaults__ = ({number},)",
            lambda: f"kind.register({self._random.choice(['int', 'str'])}, lambda value: {number})",
            lambda: f"rates.RATE = {number}",
            lambda: f"rates.LIMITS['low'] = {number}",
            lambda: f"rates.LIMITS = dict(low={number})",
            lambda: f"rates.config.depth = {number}",
            lambda: f"rates.Config.level = {number}",
            lambda: f"rates.rate = lambda: SCALE + {number}",
            lambda: f"rates.bump.__defaults__ = (rates.MISSING, {number})",
            lambda: f"books.total.__code__ = (lambda x: {number}).__code__",
            lambda: f"pathlib.Path('desk/rates.py').write_text({self._filled(RATES)!r})",
            lambda: f"pathlib.Path('books.py').write_text({self._filled(BOOKS)!r})",
            lambda: "importlib.reload(rates)",
            lambda: "importlib.reload(books)",
            lambda: "from desk.rates import LIMITS, MISSING, bump",
            lambda: self._new_module(),
            self._classes,
            self._helper,
            lambda: self._task(number),
        ]
        return self._random.choice(changes)()

    def _new_module(self):
        name = f"extra{self._random.randrange(10**6)}"
        return f"pathlib.Path('{name}.py').write_text(''); importlib.invalidate_caches(); __import__('{name}')"

    def _check(self):
        if self._random.random() < 0.25:
            way, argument = self._random.choice(COPYING_WAYS), self._random.choice(OWN_ARGUMENTS)
        else:
            way, argument = self._random.choice(OTHER_WAYS), self._random.choice(OWN_ARGUMENTS + OTHER_ARGUMENTS)

        function = f"task{self._number()}"
        if self._random.random() < 0.25 and way not in ("keyword", "inside"):
            function = self._random.choice([*STATEFUL_CALLABLES, "books.total", "rates.bump", "rates.is_limits"])
        return f"check({way!r}, {function}, {argument})"


def run(seed, directory, steps=40, **environment):
    """Returns what the program printed."""
    generator = Generator(seed)
    for name, text in generator.files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_text(text)
    ended = run_script(generator.program(steps), directory, PYTHONDONTWRITEBYTECODE="1", **environment)
    return ended.stdout + ended.stderr


if __name__ == "__main__":
    from pathlib import Path

    for seed in range(*map(int, sys.argv[1:])):
        with tempfile.TemporaryDirectory() as directory:
            if (printed := run(seed, Path(directory))) != "checked 40\n":
                lines = Path(directory, "program.py").read_text().splitlines()
                kept = Path(tempfile.gettempdir(), f"program-{seed}.py")
                kept.write_text("\n".join(lines))
                print(f"seed {seed}, in {kept}:\n{printed}")
