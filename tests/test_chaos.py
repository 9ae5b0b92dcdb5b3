"""The short form of `chaos.py`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")


@pytest.mark.timeout(400)
@pytest.mark.parametrize("flags", [[], pytest.param(["--namespaces"], marks=needs_root)])
def test_every_answer_is_right_through_random_faults(flags):
    command = [sys.executable, Path(__file__).with_name("chaos.py"), "--tasks", "100000", "--faults", "25", *flags]
    assert "tasks were right" in subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout
