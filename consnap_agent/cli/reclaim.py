import argparse

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.errors import InvalidValue
from consnap_agent.reclaim import reclaimer
from consnap_agent.units import format_size


class Reclaim(common.StoreCommand):
    """Drop the points that a retention or a cap does not keep, and free their space."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_settings(parser, "retain", "max_size", "io_limit")
        parser.add_argument(
            "--dry-run", action="store_true", help="only say which points would stay, and why"
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        settings, store = common.settings(parsed_args), common.open_own_store(parsed_args)
        if not (settings.retention or settings.max_size):
            raise InvalidValue("say what to keep, with --retain or --max-size")

        if parsed_args.dry_run:
            plan, freed = reclaimer.preview(store, settings.retention, settings.max_size)
            for point_id, taken_at, reason in plan.reasons():
                self.say(f"keep {point_id}  {times.show(taken_at, exact=True)}  {reason}")
            self.say(
                f"would drop {plan.dropped.sum()} points and keep {plan.keep.sum()}, freeing "
                f"about {format_size(freed)} ({freed} bytes)"
            )
            if plan.shed:
                self.say(f"{plan.shed} of them would go only because of the cap")
            return

        pace = reclaimer.paced_by(settings.flush_controller())
        with self.working("reclaiming"):
            outcome = reclaimer.reclaim(store, settings.retention, settings.max_size, pace)
        self.say(
            f"dropped {outcome.dropped} points and kept {outcome.kept}, freeing "
            f"{format_size(outcome.freed_bytes)}; the store holds {format_size(outcome.size)}"
        )
        for news in filter(None, (outcome.cap_news(), outcome.shortfall)):
            self.say(news)
