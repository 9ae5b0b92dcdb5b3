"""Programs print the same here as on OpenGRIS Scaler 2.9.0, whose output is saved beside each.

Set SCALER_PEER_PYTHON to an interpreter that has OpenGRIS Scaler to check the saved outputs against it too.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness import PATIENCE_SECONDS, run_script

OUTPUTS = sorted((Path(__file__).parent / "compatibility").glob("*.txt"))
INTERPRETERS = {"ours": sys.executable}
if peer := os.environ.get("SCALER_PEER_PYTHON"):
    INTERPRETERS["peer"] = peer

# The peer's workers log to standard output, whatever they are told.
LOG_LINE = re.compile(r"^\d{4}-\d\d-\d\d .*\n", re.MULTILINE)


@pytest.mark.parametrize("implementation", INTERPRETERS)
@pytest.mark.parametrize("output", OUTPUTS, ids=lambda path: path.stem)
def test_a_program_prints_the_saved_output(output, implementation):
    command = [INTERPRETERS[implementation], output.with_suffix(".py")]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert ended.returncode == 0, ended.stderr
    assert (LOG_LINE.sub("", ended.stdout) if implementation == "peer" else ended.stdout) == output.read_text()


def test_parfun_runs_on_a_local_and_on_a_remote_cluster(lone, tmp_path):
    source = f"""
        import os
        import parfun as pf

        split = pf.per_argument(values=pf.py_list.by_chunk)

        @pf.parallel(split=split, combine_with=pf.py_list.concat, fixed_partition_size=10)
        def squares(values):
            return [(value * value, os.getpid()) for value in values]

        @pf.parallel(split=split, combine_with=sum)
        def total(values):
            return sum(square for square, _ in squares(values))

        backends = {{
            "scaler_local": dict(n_workers=1, logging_level="ERROR"),
            "scaler_remote": dict(scheduler_address={lone.address!r}, n_workers=1),
        }}
        for name, options in backends.items():
            with pf.set_parallel_backend_context(name, **options):
                here = any(process == os.getpid() for _, process in squares(list(range(100))))
                print(name, total(list(range(100))), here)
    """
    ended = run_script(source, tmp_path)
    assert ended.stdout.splitlines() == ["scaler_local 328350 False", "scaler_remote 328350 False"], ended.stderr


def test_pargraph_runs_its_graphs(shared_cluster, tmp_path):
    source = f"""
        from pargraph import GraphEngine, delayed, graph
        from scaler import Client

        @delayed
        def add(a, b):
            return a + b

        @graph
        def doubled_sum(a, b):
            both = add(a, b)
            return add(both, both)

        nodes, keys = doubled_sum.to_graph().to_dict(a=1, b=2)
        with Client({shared_cluster.get_address()!r}) as client:
            print(list(client.get(nodes, keys).values()), GraphEngine(client).get(nodes, keys))
    """
    ended = run_script(source, tmp_path)
    assert ended.stdout == "[6] [6]\n", ended.stderr
