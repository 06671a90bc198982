import argparse
import itertools

from consnap_agent.cli import common, progress_line
from consnap_agent.copies import opening
from consnap_agent.errors import Damaged
from consnap_agent.store.verify import Report, verify
from consnap_agent.units import format_size


def _ranges(ids: list[int]) -> str:
    """Return text such as `3-5, 9`."""
    runs = [
        [point_id for _, point_id in run]
        for _, run in itertools.groupby(enumerate(ids), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _verdict(report: Report, is_copy: bool) -> str:
    damaged, total = len(report.damaged_points), report.points
    if not total:
        found = "files of the store are damaged, and no point is left"
    elif not damaged:
        found = "files of the store are damaged, but every listed point restores"
    elif damaged == total:
        found = f"every point is damaged ({damaged} of {total}), so none restores"
    else:
        verb = "is" if damaged == 1 else "are"
        found = f"{damaged} of {total} points {verb} damaged, and the rest can be restored"
    if report.has_lost_points:
        found += ", not counting points whose records are lost"

    remedy = "check the store's disk"
    if is_copy:
        remedy = "new points would inherit the damage, so copy the store to a new place"
    elif report.is_writer_unaware:
        remedy += (
            ", and run this again where the store can be written, or new points will inherit the "
            "damage"
        )
    elif damaged or not total:
        remedy += ", and let `consnap protect` take new points, which will be whole"
    return f"{found}; {remedy}"


class Verify(common.StoreCommand):
    """Read every point back, and name those that are damaged."""

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        store, report = common.open_store(parsed_args), Report()
        store.check_exists()
        size = store.size() if self.app.stderr.isatty() else 0

        def describe() -> str:
            return f"verifying: {progress_line.share(report.checked_bytes, size)}"

        with progress_line.ticking(self.app.stderr, describe):
            verify(store, report)
        for problem in sorted(report.problems):
            self.say(problem)
        if report.damaged_points:
            self.say(f"damaged points: {_ranges(report.damaged_points)}")
        if report.damaged_points or report.problems:
            raise Damaged(_verdict(report, opening.is_copy(parsed_args.store)))
        if report.points:
            self.say(f"all {report.points} points are intact ({format_size(report.checked_bytes)})")
        else:
            self.say("the store has no points yet")
