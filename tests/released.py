"""The released commit's own code, for the tests and the benchmark."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.guest.vm import ROOT


@contextlib.contextmanager
def source():
    commit = subprocess.check_output([ROOT / "tools/released.sh"], text=True).strip()
    with tempfile.TemporaryDirectory(prefix="consnap-") as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "--touch", "-C", folder], input=archive, check=True)
        yield Path(folder)


def install(tree):
    """Return the command that runs its `consnap`, on today's libraries."""
    target, uv = tree / "installed", Path(sys.executable).with_name("uv")
    options = ["--no-deps", "--compile-bytecode", "--python", sys.executable, "--target", target]
    environment = os.environ | {"PBR_VERSION": "1.0.0"}
    subprocess.run([uv, "pip", "install", "--quiet", *options, tree], env=environment, check=True)
    prefix = ["env", f"PYTHONPATH={target}"]
    where = [sys.executable, "-c", "import consnap_agent; print(consnap_agent.__file__)"]
    assert subprocess.check_output(prefix + where, cwd="/", text=True).startswith(str(target))
    return [*prefix, str(target / "bin/consnap")]
