import argparse
import contextlib
import time

from consnap_agent import conf, times, units
from consnap_agent.cli import common
from consnap_agent.cli.progress_line import ProgressLine
from consnap_agent.copies.copier import Copier, Order, Outcome, Standing, head_for
from consnap_agent.copies.targets import choice
from consnap_agent.copies.targets.address import FOLDER, Address
from consnap_agent.errors import CopyFailed, Damaged, InvalidValue
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.units import SECOND, format_size


def _lock(text: str) -> int:
    if text.strip().lower() in ("0", "none", "off"):
        return 0
    return conf.bounded("lock", text, units.parse_duration, "1s", "10y")


def _order(args: argparse.Namespace) -> Order:
    """The configuration's retention is the host's, and not the copy's."""
    settings = common.settings(args)
    return Order(
        retention=None if args.copy_retain is None else Retention.parse(args.copy_retain),
        lock=None if args.lock is None else _lock(args.lock),
        grace=settings.copy_grace,
        rate=settings.io_limit,
    )


def _summary(outcome: Outcome, standing: Standing) -> str:
    plural = "" if outcome.added == 1 else "s"
    text = f"copied {outcome.added} point{plural} ({format_size(outcome.uploaded_bytes)})"
    if outcome.dropped:
        text += f" and dropped {outcome.dropped}"
    if newest := standing.newest:
        text += (
            f"; the copy has {format_size(standing.size)}, up to point {newest.id}, taken at "
            f"{times.show(newest.taken_at, exact=True)}"
        )
    if standing.locked_until > time.time_ns():
        text += f"; it is locked until {times.show(standing.locked_until)}"
    return text


def _left_out(outcome: Outcome) -> str:
    return (
        f"{len(outcome.damaged)} damaged points were left out, from point {outcome.damaged[0]}; "
        "`consnap verify` names them, and a running protection takes whole ones again"
    )


class Copy(common.StoreCommand):
    """Copy a store's points to a folder, S3 or Swift, and thin that copy."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--to",
            required=True,
            type=common.path,
            metavar="TARGET",
            help="a folder, s3://bucket/prefix or swift://container/prefix",
        )
        parser.add_argument(
            "--retain",
            dest="copy_retain",
            metavar="SPEC",
            help="which points the copy keeps, such as 1m:1d,1h:30d (default: as before, or all)",
        )
        parser.add_argument(
            "--lock",
            metavar="DURATION",
            help="have S3 Object Lock keep each point for so long, or 'off' (default: as before)",
        )
        parser.add_argument("--io-limit", metavar="RATE", help="bytes a second to send, as 20MB")
        parser.add_argument("--follow", action="store_true", help="go on copying until Ctrl-C")
        parser.add_argument(
            "--period",
            metavar="DURATION",
            help="the time between rounds of --follow (default: 30s)",
        )

    def _round(self, copier: Copier, store: Store, *, is_once: bool) -> Outcome:
        with contextlib.closing(ProgressLine(self.app.stderr)) as line:

            def tell(point: Point) -> None:
                line.show(f"point {point.id}, {format_size(copier.draft.uploaded_bytes)} sent")

            outcome = copier.run(store, is_once=is_once, tell=tell)
        if is_once or outcome.added or outcome.dropped:
            self.say(_summary(outcome, Standing.of(copier.draft)))
            self.app.stdout.flush()
        if outcome.undeleted_objects:
            self.note(
                f"warning: {outcome.undeleted_objects} old objects could not be deleted, for they "
                "are locked, or the credentials may not; a later copy tries again"
            )
        return outcome

    def _follow(self, first: Copier, store: Store, order: Order, period: int) -> None:
        copier: Copier | None = first
        target, trouble = first.draft.target, ""
        while True:
            due, before = time.monotonic() + period / SECOND, trouble
            try:
                copier = copier or Copier(target, head_for(store, target), order)
                outcome = self._round(copier, store, is_once=False)
                trouble = _left_out(outcome) if outcome.damaged else ""
            except (CopyFailed, OSError) as error:
                copier, trouble = None, str(error)
            if trouble != before:
                self.note(trouble or "the copy is going on again")
            time.sleep(max(due - time.monotonic(), 0))

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args, order = parsed_args, _order(parsed_args)
        if args.period and not args.follow:
            raise InvalidValue("--period is for --follow; add that")
        period = conf.bounded("period", args.period or "30s", units.parse_duration, "100ms", "1d")
        address, store = Address.parse(args.to), common.open_store(args)
        store.check_exists()
        common.check_owner(store)
        if address.kind == FOLDER and common.lies_in(address.bucket, store.backend.location):
            raise InvalidValue("a copy cannot lie in its own store; choose another folder")
        target = choice.connect(address)
        copier = Copier(target, head_for(store, target), order)
        common.warn_of_other_commits(copier.draft, self.note)
        with copier.alone(store):
            if args.follow:
                with contextlib.suppress(KeyboardInterrupt):
                    self._follow(copier, store, order, period)
            elif (outcome := self._round(copier, store, is_once=True)).damaged:
                raise Damaged(_left_out(outcome))
