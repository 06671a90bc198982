import os
import subprocess
import sys

import pytest

from tests.guest.vm import ROOT


@pytest.mark.parametrize(
    ("target", "runs"),
    [
        ("frames", 5000),
        ("stream", 50000),
        ("fill", 5000),
        ("migration", 10000),
        ("text", 20000),
        ("store", 400),
    ],
)
def test_a_short_seeded_run_finds_nothing(target, runs, tmp_path):
    command = [sys.executable, "-m", "tests.fuzz", target, "-seed=1", f"-runs={runs}"]
    environment = os.environ | {"TMPDIR": str(tmp_path), "PYTHONHASHSEED": "0"}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]
    assert f"Done {runs} runs" in result.stderr
