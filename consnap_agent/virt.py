"""Reaching libvirt, whose bindings are optional."""

import functools
import importlib
import os
from typing import Any

from consnap_agent.errors import ConSnapError, MonitorError, UnknownDomain


@functools.cache
def bindings(module: str = "libvirt") -> Any:
    try:
        loaded = importlib.import_module(module)
    except ImportError:
        raise ConSnapError(
            "--domain needs libvirt's Python bindings; install ConSnap again with the extra "
            "[libvirt], which adds libvirt-python"
        ) from None
    if module == "libvirt":
        # By default libvirt prints each error that it also raises.
        loaded.registerErrorHandler(lambda context, error: None, None)
    return loaded


def connect() -> Any:
    uri = os.environ.get("LIBVIRT_DEFAULT_URI", "qemu:///system")
    try:
        return bindings().open(uri)
    except bindings().libvirtError as error:
        access = ", have this user in the group libvirt" if os.geteuid() else ""
        raise MonitorError(
            f"cannot connect to libvirt at {uri}: {error}; start libvirtd{access}, or set "
            "LIBVIRT_DEFAULT_URI"
        ) from None


def find(connection: Any, name_or_uuid: str) -> Any:
    libvirt = bindings()
    for look_up in (connection.lookupByName, connection.lookupByUUIDString):
        try:
            return look_up(name_or_uuid)
        except libvirt.libvirtError as error:
            if error.get_error_code() not in (
                libvirt.VIR_ERR_NO_DOMAIN,
                libvirt.VIR_ERR_INVALID_ARG,
            ):
                raise
    raise UnknownDomain(f"there is no domain {name_or_uuid!r}; `virsh list --all` names them")
