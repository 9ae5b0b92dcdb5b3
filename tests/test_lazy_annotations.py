"""From Python 3.14, an annotation may name what is defined later, or only for type checkers."""

import os
import subprocess
import sys

import pytest

from harness import COMMANDS, PATIENCE_SECONDS

pytestmark = [
    pytest.mark.every_python,
    pytest.mark.skipif(sys.version_info < (3, 14), reason="earlier versions evaluate annotations at once"),
]

PROGRAM = """
import typing
import scaler

if typing.TYPE_CHECKING:
    from absent import Absent

app = scaler.App("lazy")

@app.function()
def double(number: int, unused: Absent | None = None) -> Absent:
    return 2 * number

@app.function()
@scaler.batched(max_batch_size=2, wait_ms=1)
def negate(numbers: list[Absent]) -> list[Absent]:
    return [-number for number in numbers]

@app.cls()
class Scale:
    factor: int = scaler.parameter(default=1)
    model: Absent

    def __init__(self) -> Absent:
        pass

    @scaler.enter()
    def load(self) -> Absent:
        self.model = 100

    @scaler.method()
    def apply(self, number: Absent) -> Absent:
        return self.model + self.factor * number

@app.function()
@scaler.wsgi_app()
def page() -> Absent:
    pass

@app.local_entrypoint()
def main(number: int, unused: Absent = None) -> Absent:
    print("results:", double.remote(number), negate.remote(number), Scale(factor=3).apply.remote(number))
"""


def test_an_app_may_be_annotated_with_names_that_do_not_exist(shared_cluster, tmp_path):
    (tmp_path / "lazy.py").write_text(PROGRAM)
    ended = subprocess.run(
        [COMMANDS / "scaler", "run", "lazy.py", "--number", "4"],
        cwd=tmp_path,
        env=os.environ | {"SCALER_ADDRESS": shared_cluster.get_address()},
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert "results: 8 -4 112\n" in ended.stdout, ended.stderr
