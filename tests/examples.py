"""The manual's examples, run as a reader would.

A block marked `sh` has commands, and one marked `console` has commands after `$ ` and their output.
Any other block is a synopsis, a file, or a step that changes the host, and is not run.
"""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import textwrap
from pathlib import Path

from tests.guest.vm import CONSNAP, ROOT, wait_for

_BLOCK = re.compile(r"^( *)```(sh|console)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
_PATIENCE = 600


def _place(block):
    if re.search("--new-volume|consnap-manage key", block):
        return "ceph"
    return "cloud" if re.search("openstack |consnap-manage|consnap-status", block) else "host"


def commands(page, place):
    """Each with the output that the page shows."""
    found = []
    for _, kind, text in _BLOCK.findall((ROOT / page).read_text()):
        if _place(block := textwrap.dedent(text)) != place:
            continue
        if kind == "sh":
            found += [(line, "") for line in block.splitlines()]
        else:
            found += [part.partition("\n")[::2] for part in re.split(r"(?m)^\$ ", block)[1:]]
    return found


def pages(place):
    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    names = [str(path.relative_to(ROOT)) for path in paths]
    return [name for name in names if commands(name, place)]


def _words(text):
    """Without those that differ from run to run: figures, units, zones, ids and paths."""
    return set(re.findall(r"(?<![\w/.-])[A-Za-z][a-z_]{3,}(?![\w/-])", text))


def _end(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _run(command, shown, folder, variables, stack):
    def output():
        return Path(log.name).read_text()

    log = stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
    line, is_in_the_background = re.subn(" &$", "", command)
    process = subprocess.Popen(
        ["bash", "-ec", line], cwd=folder, env=variables, stdout=log, stderr=log, process_group=0
    )
    stack.callback(_end, process)
    if is_in_the_background:
        wait_for(lambda: _words(shown) <= _words(output()) or process.poll() is not None, command)
    else:
        process.wait(_PATIENCE)
    print(f"$ {command}\n{output()}", end="")
    assert not process.returncode, f"{command} has failed"
    assert not _words(shown) - _words(output()), f"{command} prints something else"


def run(page, place, folder, stand_ins=(), **variables):
    """`stand_ins` are for what a test cannot have, such as a history of five minutes."""
    path = f"{Path(CONSNAP).parent}:{os.environ['PATH']}"
    variables = os.environ | {"PATH": path, "TZ": "Europe/Berlin"} | variables
    with contextlib.ExitStack() as stack:
        for command, shown in commands(page, place):
            for written, real in dict(stand_ins).items():
                command, shown = command.replace(written, real), shown.replace(written, real)
            _run(command, shown, folder, variables, stack)
