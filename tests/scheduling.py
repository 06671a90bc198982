"""A pytest plugin for tools/test.sh: which tests run, in which of its halves, and for how long."""

import itertools
from pathlib import Path

import pytest

from tests.guest.vm import qemu_versions

LIST = Path(__file__).with_name("default.txt")
# These go first, or one half would be left alone with them at the end.
_LONGEST = ("test_nested_kvm.py", "test_debian.py")


def pytest_addoption(parser):
    group = parser.getgroup("consnap")
    group.addoption("--default", action="store_true", help="only the tests in tests/default.txt")
    group.addoption(
        "--claims",
        type=Path,
        metavar="FOLDER",
        help="share the test files with the other runs that are given this folder",
    )
    group.addoption("--timings", type=Path, metavar="FILE", help="append each test's duration")


def pytest_configure(config):
    config.addinivalue_line("markers", "cloud: needs the cloud of tools/cloud.sh")
    config.addinivalue_line("markers", "ceph: needs that cloud with Ceph")
    if path := config.getoption("timings"):
        config.pluginmanager.register(_Timings(path))


def _listed():
    own, latest = qemu_versions()[0], qemu_versions()[-1]
    lines = (line.strip() for line in LIST.read_text().splitlines())
    return [
        "tests/" + line.replace("{own}", own).replace("{latest}", latest)
        for line in lines
        if line and not line.startswith("#")
    ]


def _names(nodeid):
    """A line may name one case, its function, or its file."""
    return {nodeid, nodeid.partition("[")[0], nodeid.partition("::")[0]}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.nodeid.startswith(("tests/cloud/", "tests/ceph/")):
            item.add_marker(item.nodeid.split("/")[1])
            item.add_marker(pytest.mark.timeout(900))
    if not config.getoption("default"):
        return
    listed = set(_listed())
    if unmatched := listed.difference(*(_names(item.nodeid) for item in items)):
        lines = ", ".join(sorted(line.removeprefix("tests/") for line in unmatched))
        raise pytest.UsageError(f"these lines of {LIST} match no test; correct them: {lines}")
    config.hook.pytest_deselected(items=[i for i in items if listed.isdisjoint(_names(i.nodeid))])
    items[:] = [item for item in items if not listed.isdisjoint(_names(item.nodeid))]


def _claim(folder, path):
    try:
        (folder / "-".join(path.parts[-2:])).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    """Run each file that no other run has begun, so that all runs end at about the same time."""
    config, folder = session.config, session.config.getoption("claims")
    if not folder or session.testsfailed or config.option.collectonly:
        return None
    files = {}
    for item in session.items:
        files.setdefault(item.path, []).append(item)
    for path in sorted(files, key=lambda path: path.name not in _LONGEST):
        if not _claim(folder, path):
            continue
        # Which file comes next is not known yet, so only the session's fixtures stay.
        for item, following in itertools.pairwise([*files[path], session]):
            config.hook.pytest_runtest_protocol(item=item, nextitem=following)
    return True


class _Timings:
    def __init__(self, path):
        self._path = path
        self._listed = set(_listed())
        self._seconds = {}

    def pytest_runtest_logreport(self, report):
        self._seconds[report.when] = report.duration
        if report.when != "teardown":
            return
        total, setup = sum(self._seconds.values()), self._seconds["setup"]
        run = "all" if self._listed.isdisjoint(_names(report.nodeid)) else "default"
        with open(self._path, "a") as file:
            print(
                f"{total:7.1f} {setup:7.1f} {run:7} {report.nodeid.removeprefix('tests/')}",
                file=file,
            )
        self._seconds.clear()
