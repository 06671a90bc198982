import argparse
import ipaddress
import shlex
import shutil
import signal
from pathlib import Path

from consnap_agent import times
from consnap_agent.bisection import clone, search, trial
from consnap_agent.bisection.search import Verdict
from consnap_agent.cli import common
from consnap_agent.copies import opening
from consnap_agent.errors import Cause, ConSnapError, InvalidValue
from consnap_agent.restore.domain import definition_of
from consnap_agent.store import lineage, selection
from consnap_agent.store.history import History
from consnap_agent.store.records import Point


def _address(text: str) -> str:
    try:
        if "/" in text:
            return str(ipaddress.ip_interface(text.strip()))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an address with a prefix, as 10.0.0.1/24")


def _named(point: Point) -> str:
    return f"{point.id}, taken at {times.show(point.taken_at, exact=True)}"


def _row(history: History, good: Point, bad: Point) -> list[int]:
    line = lineage.leading_to(history, bad)
    if good.id >= bad.id:
        raise InvalidValue(f"the good point, {good.id}, must come before the bad one, {bad.id}")
    if good.id not in line:
        nearest = line[line < good.id][-1:].tolist() or line[:1].tolist()
        raise InvalidValue(
            f"point {bad.id} does not come from point {good.id}, which a rewind has left behind; "
            f"the nearest point on its branch is {nearest[0]}"
        )
    return list(line[line >= good.id].tolist())


class Bisect(common.StoreCommand):
    """Find the last good point, by running a command on throw-away clones."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--good", required=True, metavar="POINT", help=common.POINT_HELP)
        parser.add_argument("--bad", required=True, metavar="POINT", help="a later one")
        parser.add_argument(
            "--address",
            action="append",
            default=[],
            type=_address,
            metavar="IP/PREFIX",
            help="run the command alone on a network with the clone, at this address; repeat it "
            "for more NICs (default: the clone's cables are pulled)",
        )
        parser.add_argument(
            "--disk-dir",
            type=common.path,
            default="/var/tmp",
            metavar="DIR",
            help="where a clone has its files (default: /var/tmp)",
        )
        parser.add_argument(
            "command",
            nargs="+",
            metavar="COMMAND",
            help="after --. It exits with 0 for good, 125 for unknown, up to 127 for bad, and "
            "above that to give up. $CONSNAP_DOMAIN and $CONSNAP_SERIAL0 lead to the clone.",
        )

    def _judge(self, args: argparse.Namespace, history: History, point: Point) -> Verdict:
        settings, folder = common.settings(args), Path(args.disk_dir).absolute()
        try:
            with clone.running(history, point, settings, folder, args.address) as started:
                return trial.judge(started, args.command)
        except ConSnapError as error:
            if error.cause != Cause.DAMAGED:
                raise
            self.note(f"warning: point {point.id} is damaged; `consnap verify` tells more")
            return Verdict.SKIPPED

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args = parsed_args
        if not shutil.which(args.command[0]):
            raise InvalidValue(f"there is no program {args.command[0]!r}; for a script, use sh -c")
        if not Path(args.disk_dir).is_dir():
            raise InvalidValue(f"there is no folder {args.disk_dir!r}; make it, or name another")
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, signal.default_int_handler)

        with common.open_store(args).reading() as history:
            row = _row(history, *(selection.find(history, end) for end in (args.good, args.bad)))
            domain = definition_of(history, history.point(row[-1])).name

            def judge(place: int, left: int) -> Verdict:
                verdict = self._judge(args, history, point := history.point(row[place]))
                self.say(
                    f"point {_named(point)}: {verdict}" + f" (about {left} to go)" * (left > 0)
                )
                self.app.stdout.flush()
                return verdict

            try:
                found = search.search(len(row), judge)
            except search.Contradiction as error:
                other = "an earlier --good" if error.verdict == Verdict.BAD else "a later --bad"
                raise ConSnapError(
                    f"the command finds point {row[error.place]} {error.verdict} too; check the "
                    f"command, or give {other}"
                ) from None
            good, bad = history.point(row[found.good]), history.point(row[found.bad])

        self.say(f"the last good point is {_named(good)}")
        self.say(f"the first bad point is {_named(bad)}")
        if unknown := found.bad - found.good - 1:
            self.say(f"the command could not tell about the {unknown} between them")
        verb = "restore" if opening.is_copy(args.store) else "rewind"
        command = ["consnap", verb, "--domain", domain, *common.store_options(args)]
        self.say(f"to return to it: {shlex.join(command)} {good.id}")
