import argparse
import contextlib
import threading
from pathlib import Path
from urllib.parse import quote

from consnap_agent.cli import common
from consnap_agent.errors import ConSnapError
from consnap_agent.nbd import server
from consnap_agent.nbd.disks import Disks
from consnap_agent.restore.export import naming_damage
from consnap_agent.store import selection
from consnap_agent.store.lookup import FollowingReader
from consnap_agent.units import format_size


class Serve(common.StoreCommand):
    """Serve a point's disks over NBD, read-only, until Ctrl-C."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--socket", required=True, type=common.path, metavar="PATH", help="where to listen"
        )
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        path, has_told = Path(parsed_args.socket).absolute(), threading.Event()

        def tell(error: Exception) -> None:
            if not has_told.is_set():
                self.note(f"a read has failed: {error}; `consnap verify` names any damage")
            has_told.set()

        store = common.open_store(parsed_args)
        with store.reading() as history:
            point = selection.find(history, parsed_args.point)
        with store.holding(point.id):
            with naming_damage(point):
                disks = Disks(FollowingReader(store, point.id))
            if not disks.regions:
                raise ConSnapError(f"point {point.id} has no disks; choose another")
            with (
                contextlib.suppress(KeyboardInterrupt),
                server.serving(disks, path, tell) as nbdkit,
            ):
                self.say(f"serving the disks of point {point.id}, read-only, until Ctrl-C:")
                for name, region in disks.regions.items():
                    export, socket = quote(name), quote(bytes(path))
                    self.say(f"  nbd+unix:///{export}?socket={socket}  {format_size(region.size)}")
                self.app.stdout.flush()
                raise ConSnapError(f"nbdkit has ended with status {nbdkit.wait()}; serve again")
