import argparse
import contextlib
from pathlib import Path

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.cli.progress_line import ProgressLine
from consnap_agent.copies import opening
from consnap_agent.errors import InvalidValue
from consnap_agent.keys import conversion, key_file, rotation
from consnap_agent.keys.key_file import KeyFile
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store


def _given_key(args: argparse.Namespace) -> KeyFile:
    if not (keyring := common.keyring(args)):
        raise InvalidValue("give the key with --key-file; `consnap key create` makes one")
    return keyring


class Create(common.Command):
    """Write a new key file, with which stores can be encrypted."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("file", type=common.path, metavar="FILE", help="must not exist yet")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        key = key_file.create(Path(parsed_args.file).expanduser())
        self.say(f"wrote key {key.fingerprint} to {parsed_args.file}")
        self.say("keep a copy away from this host: without it, no store that it opens can be read")


class Rotate(common.StoreCommand):
    """Have another key file open a store or a copy. No point is rewritten."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--new-key-file",
            required=True,
            type=common.path,
            metavar="FILE",
            help="from `consnap key create`",
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        old, new = _given_key(parsed_args), KeyFile(Path(parsed_args.new_key_file).expanduser())
        if old.key.fingerprint == new.key.fingerprint:
            raise InvalidValue("both files hold the same key; `consnap key create` makes another")
        backend_name = common.settings(parsed_args).backend
        store = opening.open_store(parsed_args.store, backend_name, rotation.Either(old, new))
        store.check_exists()
        common.check_encrypted(store)
        common.check_owner(store)
        rotation.rotate(store, new.key)
        self.say(f"the store {store} now opens with key {new.key.fingerprint}")


class Encrypt(common.StoreCommand):
    """Encrypt a clear store. If that is cut short, it goes on when it is run again."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--drop-damaged", action="store_true", help="leave out points that cannot be read"
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        keyring, backend = _given_key(parsed_args), FileBackend(parsed_args.store)
        if opening.is_copy(parsed_args.store):
            raise InvalidValue("a copy cannot be encrypted; encrypt its store, and copy that anew")
        common.check_owner(store := Store(backend))
        with contextlib.closing(ProgressLine(self.app.stderr)) as line:

            def tell(point: Point) -> None:
                line.show(
                    f"encrypting point {point.id}, from {times.show(point.taken_at, exact=True)}"
                )

            drop = parsed_args.drop_damaged
            outcome = conversion.encrypt(backend, keyring, drop_damaged=drop, tell=tell)
        state = "was encrypted already" if outcome.was_encrypted else "is now encrypted"
        self.say(f"the store {store} {state}, with key {keyring.key.fingerprint}")
        if outcome.dropped:
            self.say(f"left out {len(outcome.dropped)} damaged points")
        if not outcome.was_encrypted:
            self.say(
                "its clear files are deleted, but not overwritten; its earlier copies stay clear"
            )
