import argparse
import itertools

from consnap_agent.cli import common
from consnap_agent.errors import Damaged
from consnap_agent.store.verify import verify
from consnap_agent.units import format_size


def _ranges(ids: list[int]) -> str:
    """Return text such as `3-5, 9`."""
    runs = [
        [point_id for _, point_id in run]
        for _, run in itertools.groupby(enumerate(ids), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


class Verify(common.StoreCommand):
    """Read every point back, and name those that are damaged."""

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        report = verify(common.open_store(parsed_args))
        for problem in sorted(report.problems):
            self.say(problem)
        if report.damaged_points:
            self.say(f"damaged points: {_ranges(report.damaged_points)}")
            raise Damaged(
                f"{len(report.damaged_points)} of {report.points} points are damaged; the others "
                "restore, and `consnap protect` stores fresh pages for new ones"
            )
        if report.problems:
            raise Damaged(
                f"files of the store are damaged, though all {report.points} listed points "
                "restore; check its disk"
            )
        self.say(f"all {report.points} points are intact ({format_size(report.checked_bytes)})")
