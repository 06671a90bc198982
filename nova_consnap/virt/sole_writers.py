"""Refusing a second writer of a multi-attach volume that is protected."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from nova import exception
from nova.volume import cinder

from consnap_agent.service.nova_driver import marks

# From 3.31 on, a tenant's filters depend on a file that the operator may have changed.
_WITH_ATTACHMENTS = "3.27"


def check(context: Any, connection_info: Any) -> None:
    """Nova has this server's attachment on record by now, which the controller relies on."""
    if not (connection_info or {}).get("multiattach"):
        return
    volume_id = connection_info.get("serial") or connection_info["data"]["volume_id"]
    client = cinder.cinderclient(context, _WITH_ATTACHMENTS, skip_version_check=True)
    metadata = client.volumes.get(volume_id).metadata
    if not any(key.startswith(marks.sole_writer("")) for key in metadata):
        return
    attachments = client.attachments.list(search_opts={"volume_id": volume_id, "all_tenants": 1})
    holders = {attachment.instance for attachment in attachments}
    for server_id in holders if len(holders) > 1 else ():
        if marks.sole_writer(server_id) in metadata:
            raise exception.InvalidVolume(
                reason=f"ConSnap protects volume {volume_id} with server {server_id}, and cannot "
                "see what another server writes. Detach it from the others, or delete the "
                "protection."
            )


def checked(operation: Callable[..., Any], argument: str) -> Callable[..., Any]:
    """`argument` names the one that describes the volume which the server is to get."""
    signature = inspect.signature(operation)

    @functools.wraps(operation)
    def checking(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        check(given["context"], given[argument])
        return operation(*args, **kwargs)

    return checking
