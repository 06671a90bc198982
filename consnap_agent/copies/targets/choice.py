"""The target of an address. A client is imported only for its own kind, for that is slow."""

import logging

from consnap_agent import launch
from consnap_agent.copies.targets.address import FOLDER, Address
from consnap_agent.copies.targets.base import Target
from consnap_agent.copies.targets.folder import FolderTarget
from consnap_agent.errors import CopyFailed


def connect(address: Address) -> Target:
    if address.kind == FOLDER:
        return FolderTarget(address)
    # They tell where they found credentials, and of failures that reach the caller anyway.
    for client in ("botocore", "keystoneauth", "openstack", "urllib3"):
        logging.getLogger(client).setLevel(logging.ERROR)
    if address.kind == "swift":
        from consnap_agent.copies.targets.swift import SwiftTarget

        return SwiftTarget(address)
    try:
        from consnap_agent.copies.targets.s3 import S3Target
    except ModuleNotFoundError as error:
        raise CopyFailed(launch.missing(error, "s3")) from None
    return S3Target(address)
