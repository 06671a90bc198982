import argparse
from typing import Any

from osc_lib.exceptions import CommandError

from consnap_agent import times
from nova_consnap.osc import common
from nova_consnap.osc.client import Document
from nova_consnap.osc.common import Table


def _tagged(kind: str) -> Any:
    """--network and --port share one list, to keep their order."""
    return lambda text: (kind, text)


def _undo_command(restore: Document) -> str:
    return f"openstack consnap restore undo {restore['id']}"


def _action(restore: Document) -> str:
    name = f" {restore['new_name']}" if restore.get("new_name") else ""
    if restore.get("disk"):
        return f"new volume{name} from {restore['disk']}"
    if not restore["in_place"]:
        return f"new server{name}"
    if restore["undoes"]:
        return "undo"
    return "restore, undone" if restore.get("undone_by") else "restore"


def _as_listed(restore: Document) -> Document:
    status = restore["status"]
    if status == "running":
        status += f", {restore['progress']}%"
    elif status == "failed":
        status += f": {restore['reason']}"
    more = {"user": restore.get("user_name") or restore.get("user_id"), "outcome": status}
    return restore | more | {"action": _action(restore)}


class _Starting(common.ShowOne):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--wait", action="store_true", help="until it is over, with progress")

    def conclude(self, restore: Document, wait: bool) -> Table:
        if not wait:
            return common.details(restore)
        self.say(f"restore {restore['id']}: to the point of {restore['point_taken_at']}")
        phase = None
        for now in self.api.restores.watch(restore["id"], lambda now: now["status"] != "running"):
            if now["status"] == "failed":
                undo = f". To undo: {_undo_command(now)}" if now["undo_point_id"] else ""
                raise CommandError(times.localize(f"the restore failed: {now['reason']}{undo}"))
            step = now["phase"]
            if step == "filling":
                step += f": the server runs, with {now['loaded'] // 10 * 10}% of the point loaded"
            if phase != (phase := step):
                self.say(f"{now['progress']:3}%  {phase}")
        if now.get("instant") and now["loaded"] is None:
            self.say("the server's host could not restore instantly, and did it the plain way")
        if now["reason"]:
            self.say(now["reason"])
        if now["undo_point_id"]:
            self.say(f"to undo: {_undo_command(now)}")
        return common.details(now)


class Create(_Starting):
    """Return a server to a point, or make a new server or volume from one"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("protection", metavar="<protection>", help=common.PROTECTION_HELP)
        common.add_when(parser)
        parser.add_argument(
            "--instant",
            action="store_true",
            help="let the server run at once, and load its RAM and disks meanwhile",
        )
        super().add_arguments(parser)

        new = parser.add_argument_group("for a new server, which leaves the old one as it is")
        new.add_argument("--new-server", metavar="<name>", help="its name")
        new.add_argument("--flavor", metavar="<flavor>", help="if the point's is gone")
        new.add_argument("--image", metavar="<image>", help="if the point's is gone")
        new.add_argument(
            "--volume-type", metavar="<type>", help="for each new volume (default: the old one's)"
        )
        for kind in ("network", "port"):
            new.add_argument(
                f"--{kind}",
                dest="nics",
                action="append",
                type=_tagged(kind),
                metavar=f"<{kind}>",
                help="for each port of the point, in order (default: the same networks)",
            )
        groups = new.add_mutually_exclusive_group()
        groups.add_argument(
            "--security-group",
            dest="groups",
            action="append",
            metavar="<group>",
            help="for each new port; may be repeated (default: those that each old port has now)",
        )
        groups.add_argument(
            "--no-security-group",
            dest="groups",
            action="store_const",
            const=[],
            help="leave each new port closed",
        )

        one = parser.add_argument_group("for one disk, which leaves every server as it is")
        one.add_argument("--new-volume", metavar="<name>", help="its name")
        one.add_argument(
            "--disk", metavar="<disk>", help="such as vdb, or a volume's id: see `point show`"
        )

    def _nic(self, kind: str, text: str) -> Document:
        found = getattr(self.clients.network, f"find_{kind}")(text, ignore_missing=False)
        return {"port" if kind == "port" else "uuid": found.id}

    def _new_server(self, args: argparse.Namespace) -> Document:
        wishes: Document = {"name": args.new_server}
        if args.flavor:
            wishes["flavor_id"] = self.clients.compute.find_flavor(args.flavor, False).id
        if args.image:
            wishes["image_id"] = self.clients.image.find_image(args.image, False).id
        if args.volume_type:
            wishes["volume_type"] = args.volume_type
        if args.nics:
            wishes["networks"] = [self._nic(*nic) for nic in args.nics]
        if args.groups is not None:
            find = self.clients.network.find_security_group
            wishes["security_groups"] = [find(g, ignore_missing=False).id for g in args.groups]
        return wishes

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        args = parsed_args
        if args.new_server is None and (args.flavor or args.image or args.nics):
            raise CommandError("--flavor, --image, --network and --port need --new-server")
        if args.new_server is None and args.groups is not None:
            raise CommandError("--security-group and --no-security-group need --new-server")
        if args.new_server is None and args.new_volume is None and args.volume_type:
            raise CommandError("--volume-type needs --new-server or --new-volume")
        if (args.new_volume is None) != (args.disk is None):
            raise CommandError("--new-volume and --disk go together")
        protection = self.protection(args.protection)
        values: Document = (
            {"at": args.at} if args.at else {"point_id": self.point_id(protection, args.point)}
        )
        if getattr(args, "instant", False):
            values["instant"] = True
        if args.new_server is not None:
            values["new_server"] = self._new_server(args)
        if args.new_volume is not None:
            wishes = common.picked(args, "disk", "volume_type")
            values["new_volume"] = wishes | {"name": args.new_volume}
        restore = self.api.restores.create(protection_id=protection["id"], **values)
        return self.conclude(restore, args.wait)


class _OfRestore(_Starting):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "restore", metavar="<restore>", help="its id, or a server for that server's last"
        )
        super().add_arguments(parser)

    def of_server(self, text: str) -> list[Document]:
        """Newest first, and not empty."""
        try:
            protection = self.protection(text)
        except common.NoMatch:
            raise CommandError(
                f"{text!r} is no restore and no protected server; `openstack consnap restore list` "
                "has both"
            ) from None
        if not (found := list(self.api.restores.list(protection_id=protection["id"]))):
            raise CommandError(f"{protection['name']!r} has never been restored")
        return found


class Undo(_OfRestore):
    """Return a server to how it was just before a restore"""

    def _last(self, text: str) -> Document:
        """A command that is repeated must not bring back what it has just undone."""
        found = self.of_server(text)
        in_place = [each for each in found if each["in_place"]]
        last = (in_place or found)[0]
        if last["undoes"] and last["status"] == "succeeded":
            raise CommandError(
                f"the last restore of {last['name']!r} is undone already; to undo the undo, run: "
                f"{_undo_command(last)}"
            )
        if last["undoes"] and last["status"] == "failed":
            last = self.api.restores.get(last["undoes"])
        return last

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        text = parsed_args.restore
        (restore,) = common.by_id(self.api.restores, text) or [self._last(text)]
        undo = self.api.undo(restore["id"])
        if restore["id"] != text.strip().lower():
            self.say(f"undoing the restore that began at {restore['created_at']}")
        return self.conclude(undo, parsed_args.wait)


class Show(_OfRestore):
    """Show a restore"""

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        text = parsed_args.restore
        restore, *_ = common.by_id(self.api.restores, text) or self.of_server(text)
        return self.conclude(restore, parsed_args.wait)


class List(common.Lister):
    """List restores, newest first"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--protection", metavar="<protection>", help=common.PROTECTION_HELP)
        common.add_paging(parser)

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        query = common.picked(parsed_args, "limit", "marker", "all_projects")
        if parsed_args.protection:
            query["protection_id"] = self.protection(parsed_args.protection)["id"]
        names = ("server_id", "point_taken_at", "status", "progress", "method", "disks", "reason")
        for_people = ("id", "name", "created_at", "user", "action", "point_taken_at", "outcome")
        found = map(_as_listed, self.api.restores.list(**query))
        return common.table(found, *common.columns(parsed_args, ("id", "name", *names), for_people))
