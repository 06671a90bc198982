"""Making the driver known to Nova, which looks for drivers only inside its own package."""

import importlib.util
from pathlib import Path

from consnap_agent.errors import ConSnapError
from consnap_agent.service import daemon

_SHIM = '''"""Written by consnap-install-driver, for `compute_driver = consnap.Driver`."""

from nova_consnap.virt.driver import Driver

__all__ = ["Driver"]
'''


def _install() -> None:
    nova = importlib.util.find_spec("nova")
    if not nova or not nova.origin:
        raise ConSnapError("Nova is not in this Python environment; install ConSnap into Nova's")
    shim = Path(nova.origin).with_name("virt") / "consnap.py"
    shim.write_text(_SHIM)
    shim.chmod(0o644)
    print(f"wrote {shim}; set compute_driver = consnap.Driver in nova.conf")


def main() -> None:
    daemon.run(_install)
