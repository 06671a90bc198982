"""The entry point: finds the command, and turns every failure into one line."""

import argparse
import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Any

from cliff import app, commandmanager

from consnap_agent import allocator
from consnap_agent.errors import ConSnapError, InvalidValue


class _Commands(commandmanager.CommandManager):
    def load_commands(self, namespace: str) -> None:
        """cliff's own imports every command, and a restore would wait for that."""
        self.group_list.append(namespace)
        for entry_point in metadata.entry_points(group=namespace):
            self.commands[entry_point.name.replace("_", " ")] = entry_point


class _App(app.App):
    def __init__(self) -> None:
        super().__init__(
            description="A rewind button for virtual machines.",
            version=metadata.version("consnap"),
            command_manager=_Commands("consnap.commands"),
            deferred_help=True,
        )

    def run(self, argv: list[str]) -> int:
        # cliff would take this option for the start of its own --debug.
        if {"build-qemu", "--deb"} <= {argument.partition("=")[0] for argument in argv}:
            self.parser.allow_abbrev = False
        return super().run(argv)

    def interact(self) -> None:
        self.run(["help"])

    def run_subcommand(self, argv: list[str]) -> int:
        # cliff's own logs a failure and goes on; here it has to reach `main`.
        try:
            factory, name, arguments = self.command_manager.find_command(argv)
        except ValueError:
            names = [name for name, _ in self.command_manager if name.startswith(f"{argv[0]} ")]
            if names:
                raise InvalidValue(f"give one of: {', '.join(sorted(names))}") from None
            raise InvalidValue(
                f"there is no command {argv[0]!r}; `consnap --help` lists them"
            ) from None
        command: Any = factory(self, self.options, cmd_name=name)
        parser: argparse.ArgumentParser = command.get_parser(f"consnap {name}")
        return command.run(parser.parse_args(arguments)) or 0


def main(argv: Sequence[str] | None = None) -> int:
    # So that a command that is told to end still removes its partial files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    allocator.keep_batches_resident()
    # NumPy would start a spinning thread for each core, for algebra that is never done here.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        status: int = _App().run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        message, status = "interrupted", 128 + signal.SIGINT
    except InvalidValue as error:
        message, status = str(error), 2
    except (ConSnapError, OSError) as error:
        message, status = str(error), 1
    print("consnap:", " ".join(message.splitlines()), file=sys.stderr)
    return status
