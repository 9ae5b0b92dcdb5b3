"""Every way of submitting agrees with a local call, in programs that change themselves at random."""

import pytest

import generated_programs

pytestmark = pytest.mark.every_python


@pytest.mark.parametrize("seed", range(8))
def test_a_program_with_its_own_cluster(seed, tmp_path):
    assert generated_programs.run(seed, tmp_path) == "checked 40\n"


@pytest.mark.parametrize("seed", range(8, 24))
def test_programs_that_share_a_worker(seed, one_worker, tmp_path):
    assert generated_programs.run(seed, tmp_path, ADDRESS=one_worker.address) == "checked 40\n"
