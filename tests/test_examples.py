"""The examples, the code in the documents and the code in the docstrings all run."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

import scaler
from harness import run_script

ROOT = Path(__file__).parent.parent

EXPECTED = {
    "graph": r"\{'commonest': \[\('the', 3\), \('dog', 2\)\]\}\n\[\('the', 3\), \('dog', 2\)\]\n",
    "nested_tasks": r"sorted: True\n",
    "price_options": r"Monte Carlo .*\nClosed form .*\([0-2]\.\d standard errors away\)\nRate +[\d,]+ tasks/s.*\n.*\n",
    "shared_object": r"1000 tasks read one table: total 4999950000\n",
    "task_options": r"fetched in 2 attempts\nstopped: .*timeout.*\n\[6, ZeroDivisionError\(.*\), 3\]\n",
}
# A block is self-contained if it imports what it uses and needs no cluster besides its own.
BLOCKS = [
    pytest.param(block, id=f"{document}-{number}")
    for document in (
        "README.md",
        "docs/apps.md",
        "docs/durable.md",
        "docs/environments.md",
        "docs/python.md",
        "docs/migrating.md",
        "docs/integrations.md",
        "docs/web.md",
    )
    for number, block in enumerate(re.findall(r"^```python\n(.*?)^```", (ROOT / document).read_text(), re.M | re.S), 1)
    if re.search(r"^(from|import) scaler", block, re.M) and not re.search(r"(tcp|tls)://", block)
]
MODULES = [
    ".".join(path.relative_to(ROOT / "python").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "python").rglob("*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_answer(path, tmp_path):
    ended = run_script(path.read_text(), tmp_path)
    assert ended.returncode == 0, ended.stderr
    assert re.fullmatch(EXPECTED[path.stem], ended.stdout), ended.stdout


@pytest.mark.parametrize("block", BLOCKS)
def test_a_documented_program_prints_what_its_comments_say(block, tmp_path):
    ended = run_script(block, tmp_path)
    assert ended.returncode == 0, ended.stderr
    printed = iter(ended.stdout.splitlines())
    for promised in re.findall(r"^ *print\(.*\) +# (.*)$", block, re.M):
        assert promised in printed, ended.stdout


@pytest.mark.parametrize("name", MODULES)
def test_the_docstrings_examples_hold(name, client):
    module, runner = importlib.import_module(name), doctest.DocTestRunner()
    given = {"client": client, "scaler": scaler, "app": scaler.App()}
    examples = [test for test in doctest.DocTestFinder().find(module, extraglobs=given) if test.examples]
    assert examples
    assert sum(runner.run(test).failed for test in examples) == 0
