"""Making the driver known to Nova, which looks for drivers only inside its own package."""

import argparse
import importlib.util
import sys
from pathlib import Path

_PROGRAM = "consnap-install-driver"
_SHIM = '''"""Written by consnap-install-driver, for `compute_driver = consnap.Driver`."""

from nova_consnap.virt.driver import Driver

__all__ = ["Driver"]
'''


def _install(shim: Path) -> None:
    shim.write_text(_SHIM)
    shim.chmod(0o644)
    print(f"wrote {shim}; set compute_driver = consnap.Driver in nova.conf")


def _remove(shim: Path) -> None:
    shim.unlink(missing_ok=True)
    print(f"removed {shim}; set compute_driver = libvirt.LibvirtDriver in nova.conf")


def main() -> None:
    parser = argparse.ArgumentParser(_PROGRAM, description=__doc__)
    parser.add_argument("--remove", action="store_true", help="take the driver out again")
    action = _remove if parser.parse_args().remove else _install

    nova = importlib.util.find_spec("nova")
    if not nova or not nova.origin:
        sys.exit(f"{_PROGRAM}: Nova is not in this Python environment; install ConSnap into Nova's")
    try:
        action(Path(nova.origin).with_name("virt") / "consnap.py")
    except OSError as error:
        sys.exit(f"{_PROGRAM}: {error}; run this as the owner of Nova's files")
