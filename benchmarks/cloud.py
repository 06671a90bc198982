"""Running a measurement inside a cloud of its own."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from tests.guest.vm import ROOT


def measure_inside(folder: Path, module: str, *up_options: str) -> object:
    """Run `module` there, and return what it gives to `report`."""

    def cloud(*arguments: object) -> None:
        command = [ROOT / "tools/cloud.sh", *map(str, arguments)]
        subprocess.run(command, check=True, env=environment, cwd=ROOT, stdout=sys.stderr)

    folder.chmod(0o755)
    environment = os.environ | {"CONSNAP_CLOUD": str(folder / "cloud")}
    with contextlib.ExitStack() as stack:
        stack.callback(cloud, "down")
        cloud("up", *up_options)
        cloud("run", sys.executable, "-m", module, folder / "results")
    return json.loads((folder / "results").read_text())


def report(measure: Callable[[], object]) -> None:
    Path(sys.argv[1]).write_text(json.dumps(measure()))
