"""A multi-attach volume can be protected while its server is the only one that has it.

The controller marks the volume, and then looks for other attachments. The driver has its attachment
on record, and then looks for a mark. So at least one of them sees the other.
"""

from oslo_log import log

from consnap_agent.service.messages import ServerDetails
from consnap_agent.service.nova_driver import marks
from consnap_agent.service.refusals import Refusal
from nova_consnap.controller.cinder import Cinder
from nova_consnap.controller.nova import Server

LOG = log.getLogger(__name__)


def _claim(cinder: Cinder, volume_id: str, server_id: str, protection_id: str) -> bool:
    volume, key = cinder.volume(volume_id), marks.sole_writer(server_id)
    if not volume or not volume.is_multiattach or volume.metadata.get("readonly") == "True":
        return False
    if cinder.holders(volume_id) != {server_id}:
        return False
    if key in volume.metadata:
        return True
    cinder.set_metadata(volume_id, key, protection_id)
    if cinder.holders(volume_id) == {server_id}:
        return True
    cinder.delete_metadata(volume_id, key)
    return False


def claim(cinder: Cinder, server: Server, protection_id: str, earlier: ServerDetails) -> list[str]:
    """Return the server's multi-attach volumes that nobody else can write to."""
    claimed = []
    for volume_id in sorted(server.volumes):
        try:
            is_claimed = _claim(cinder, volume_id, server.id, protection_id)
        except Refusal:
            is_claimed = volume_id in earlier.get("unshared", ())
        claimed += [volume_id] if is_claimed else []
    return claimed


def release(cinder: Cinder, project_id: str, server_id: str, protection_id: str) -> None:
    key = marks.sole_writer(server_id)
    try:
        for volume in cinder.marked(project_id, key, protection_id):
            cinder.delete_metadata(volume.id, key)
    except Refusal as error:
        LOG.warning("Volumes may be left with the property %s: %s", key, error)
