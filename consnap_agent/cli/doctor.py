import argparse
import functools
import os
from collections.abc import Callable

from consnap_agent import patched_qemu
from consnap_agent.cli import common
from consnap_agent.doctor import (
    agent,
    data_path,
    files,
    findings,
    kernel,
    libvirt,
    qemu,
    store,
    userfaultfd,
)
from consnap_agent.errors import ConSnapError


def _skip(reason: str) -> str:
    raise findings.Skipped(reason)


def _checks(args: argparse.Namespace) -> dict[str, Callable[[], str]]:
    common.settings(args)
    binary, open_device = os.path.abspath(args.qemu or qemu.default()), userfaultfd.open_device
    if args.agent:
        options, open_device = agent.options(args.config_file), agent.open_device
        os.environ["LIBVIRT_DEFAULT_URI"] = options.libvirt_uri
        check_store = functools.partial(agent.check_folders, options)
    elif args.store:
        check_store = functools.partial(store.check, args.store)
    else:
        check_store = functools.partial(_skip, "name one with --store, or give --agent")
    return {
        "kernel": kernel.check,
        "userfaultfd": lambda: (
            _skip("the stock engine does without")
            if qemu.is_unpatched(binary)
            else userfaultfd.check(open_device())
        ),
        "qemu": lambda: qemu.check(binary),
        "libvirt": lambda: (
            _skip("as --no-libvirt asks") if args.no_libvirt else libvirt.check(binary)
        ),
        "store": check_store,
        "data-path": data_path.check,
        "files": files.check,
    }


class Doctor(common.Command):
    """Check that this host can protect VMs, and say how to mend what fails."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        stores = parser.add_mutually_exclusive_group()
        stores.add_argument(
            "--store", type=common.path, metavar="DIR", help="a store, or the place for one"
        )
        stores.add_argument(
            "--agent",
            action="store_true",
            help="check what consnap-agent is configured to use; run this as its user",
        )
        parser.add_argument(
            "--qemu",
            type=common.path,
            metavar="FILE",
            help=f"the VMs' QEMU (default: {patched_qemu.DEFAULT_PATH}, or else the system's)",
        )
        parser.add_argument(
            "--no-libvirt", action="store_true", help="for a host whose VMs are reached by --qmp"
        )
        common.add_config_file(parser)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        failed, checks = [], _checks(parsed_args)
        for warning in agent.ignored() if parsed_args.agent else ():
            self.note(f"warning: {warning}")
        for name, check in checks.items():
            finding = findings.examine(check)
            self.say(f"{finding.verdict:<8} {name:<12} {finding.text}")
            if finding.verdict == "FAILED":
                failed.append(name)
        if failed:
            self.app.stdout.flush()
            raise ConSnapError(f"this host is not ready; see above for: {', '.join(failed)}")
