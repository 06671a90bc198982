"""What the commands share: the store and its options."""

import argparse
import functools
import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NoReturn

from cliff import command

from consnap_agent import conf
from consnap_agent.cli import progress_line
from consnap_agent.copies import opening
from consnap_agent.errors import Cause, Damaged, InvalidValue, StoreError
from consnap_agent.keys import key_file
from consnap_agent.keys.key_file import KeyFile
from consnap_agent.monitors.address import Address
from consnap_agent.store import names
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store

POINT_HELP = "an id, 'latest', a time (the last point at or before it), '30s ago' or a pin's name"


def _usage_error(program: str, message: str) -> NoReturn:
    raise InvalidValue(f"{message}; see `{program} --help`")


def positive(text: str) -> int:
    try:
        if (number := int(text)) > 0:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")


def path(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("it is empty")
    return text


def add_vm_arguments(parser: argparse.ArgumentParser) -> None:
    vm = parser.add_mutually_exclusive_group(required=True)
    vm.add_argument("--qmp", type=path, metavar="SOCKET", help="QEMU's QMP socket")
    vm.add_argument("--domain", type=path, metavar="NAME", help="a libvirt domain's name or UUID")


def address(args: argparse.Namespace) -> Address:
    if args.domain:
        return Address("libvirt", args.domain.strip())
    return Address("qmp", args.qmp)


def add_instant(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--instant",
        action="store_true",
        help="let the guest run at once, and load its RAM and disks meanwhile",
    )


SETTINGS = {
    "interval": (
        "DURATION",
        "time between points, from 10ms to 1d (default: 100ms; stock engine: 30s)",
    ),
    "retain": ("SPEC", "which points to keep, such as all:10m,1s:1h,1m:1d,1h:30d"),
    "max_size": ("SIZE", "drop the oldest points that are not pinned to stay below this"),
    "io_limit": ("RATE", "bytes a second for the guest's disk I/O and its protection, as 60MB"),
    "flush_mode": ("MODE", "adaptive (the default with --io-limit), fixed or off"),
    "staging": ("SIZE", "the most memory in QEMU for unstored data (default: by the guest's RAM)"),
    "linger": ("DURATION", "how long QEMU tracks changes for the next agent (default: 10m)"),
    "reconnect": ("DURATION", "how long to wait for a QEMU that has gone away"),
    "engine": ("NAME", "cow (the patched QEMU's), stock, or by default the best that QEMU has"),
    "spool": ("FOLDER", "where the stock engine has QEMU write each point (default: /var/tmp)"),
}


def add_settings(parser: argparse.ArgumentParser, *names: str) -> None:
    for name in names:
        metavar, text = SETTINGS[name]
        parser.add_argument("--" + name.replace("_", "-"), metavar=metavar, help=text)


def settings(args: argparse.Namespace) -> conf.Settings:
    return conf.load(args.config_file, **{name: getattr(args, name, None) for name in SETTINGS})


def keyring(args: argparse.Namespace) -> KeyFile | None:
    """An empty name, in the first place that has one, stands for no key."""
    given = getattr(args, "key_file", None), os.environ.get(key_file.VARIABLE)
    name = next((each for each in given if each is not None), None)
    name = settings(args).key_file if name is None else name
    return KeyFile(Path(name).expanduser()) if name and name.strip() else None


def check_encrypted(store: Store) -> None:
    """Whoever gives a key counts on it, and a clear store may have been put in its place."""
    if not store.is_encrypted():
        raise StoreError(
            f"the store {store} is not encrypted; encrypt it with `consnap key encrypt`, or use it "
            "as it is with --key-file ''",
            cause=Cause.NOT_ENCRYPTED,
        )


def warn_of_other_commits(backend: Backend, note: Callable[[str], None]) -> None:
    if count := len(backend.head.passed_over) if hasattr(backend, "head") else 0:
        note(
            f"warning: {count} newer commits of the copy were passed over, for they are damaged, "
            "forged, or for another key"
        )


def open_store(args: argparse.Namespace) -> Store:
    """It may be a copy. A key that does not fit shows here, before anything is done."""
    store = opening.open_store(args.store, settings(args).backend, keys := keyring(args))
    (check_encrypted if keys else Store.is_encrypted)(store)
    warn_of_other_commits(store.backend, functools.partial(print, file=sys.stderr))
    return store


def open_own_store(args: argparse.Namespace) -> Store:
    """For a command that writes to it."""
    if opening.is_copy(args.store):
        raise InvalidValue(
            "a copy can only be read; give the store itself, or bring a point back from the copy "
            "with a plain `consnap restore` or `consnap export`"
        )
    return open_store(args)


def check_owner(store: Store) -> None:
    """Files that root makes would be closed to the store's own protection."""
    header = Path(store.backend.location, names.HEADER)
    if os.geteuid() == 0 and header.exists() and (owner := header.stat().st_uid):
        raise StoreError(
            f"the store {store} belongs to user {owner}; run this as that one, as with "
            f"`sudo -u '#{owner}'`"
        )


def lies_in(path: str, folder: str) -> bool:
    return Path(path).resolve().is_relative_to(Path(folder).resolve())


def store_options(args: argparse.Namespace) -> list[str]:
    """For a command line that is shown, so that it opens the store as this one did."""
    files = [f"--config-file={path}" for path in args.config_file]
    key = getattr(args, "key_file", None)
    return [*files, *([] if key is None else [f"--key-file={key}"]), "--store", args.store]


def add_config_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config-file",
        action="append",
        default=[],
        metavar="FILE",
        help="settings to use in place of /etc/consnap/consnap.conf",
    )


class Command(command.Command):
    def get_parser(self, prog_name: str) -> Any:
        parser = super().get_parser(prog_name)
        parser.error = functools.partial(_usage_error, prog_name)  # type: ignore[method-assign]
        self.add_common_arguments(parser)
        self.add_arguments(parser)
        return parser

    def get_epilog(self) -> str:
        """cliff's own reads the metadata of every installed package, to name this one."""
        return ""

    def add_common_arguments(self, parser: argparse.ArgumentParser) -> None:
        """For those that a kind of command shares."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """For a command's own arguments."""

    def say(self, line: str) -> None:
        print(line, file=self.app.stdout)

    def note(self, line: str) -> None:
        """Beside the output proper, which may be JSON."""
        print(line, file=self.app.stderr, flush=True)

    def working(self, words: str) -> AbstractContextManager[None]:
        """Around a step that may be long, and cannot tell how far it is."""
        return progress_line.ticking(self.app.stderr, lambda: words)

    def run(self, parsed_args: argparse.Namespace) -> Any:
        if hasattr(parsed_args, "config_file"):
            for warning in conf.ignored(parsed_args.config_file):
                self.note(f"warning: {warning}")
        return super().run(parsed_args)


class StoreCommand(Command):
    def add_common_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--store", required=True, type=path, metavar="DIR", help="the VM's history, or a copy"
        )
        parser.add_argument(
            "--key-file",
            metavar="FILE",
            help=f"for an encrypted store (default: ${key_file.VARIABLE})",
        )
        add_config_file(parser)

    def showing_progress(
        self, verb: str, history: History, point: Point
    ) -> AbstractContextManager[None]:
        """Around a step that reads all of a point."""
        total = 0
        # The step itself names any damage.
        with suppress(Damaged):
            total = history.data_size(point) if self.app.stderr.isatty() else 0

        def describe() -> str:
            return (
                f"{verb} point {point.id}: {progress_line.share(history.pages.bytes_read, total)}"
            )

        return progress_line.ticking(self.app.stderr, describe)

    def run(self, parsed_args: argparse.Namespace) -> Any:
        try:
            return super().run(parsed_args)
        except OSError as error:
            if Path(str(error.filename)).is_relative_to(Path(parsed_args.store).absolute()):
                store = opening.open_store(parsed_args.store, settings(parsed_args).backend, None)
                raise store.explain(error) from None
            raise
