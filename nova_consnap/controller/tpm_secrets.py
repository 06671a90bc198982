"""A vTPM's state in a point is encrypted with its server's secret, which Nova deletes with it.

So a protection keeps a copy of that, in the tenant's own Barbican.
"""

from oslo_context.context import RequestContext
from oslo_log import log

from consnap_agent.service.hardware import Hardware
from consnap_agent.service.messages import ServerDetails
from consnap_agent.service.nova_driver import marks
from consnap_agent.service.refusals import Conflict, Refusal
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document

LOG = log.getLogger(__name__)

LOST = (
    "the point's vTPM is encrypted with a secret that is gone, or that you cannot read; restore "
    "its disks as new volumes"
)


def keep(cloud: Cloud, tenant: RequestContext, server_id: str) -> dict[str, str]:
    """Return the copies, by their originals. A cloud need not have Barbican."""
    barbican, copies = cloud.nova.barbican, {}
    try:
        for found in barbican.named(tenant, marks.tpm_secret_name(server_id)):
            name = f"ConSnap's copy of the vTPM secret of server {server_id}"
            copies[found] = barbican.copy(tenant, found, name)
    except Refusal as error:
        LOG.debug("No vTPM secret of server %s is kept: %s", server_id, error)
    return copies


def drop(cloud: Cloud, tenant: RequestContext, details: ServerDetails) -> None:
    for copy in details.get("tpm_copies", {}).values():
        try:
            cloud.nova.barbican.delete(tenant, copy)
        except Refusal as error:
            LOG.warning("The secret %s is left for its owner to delete: %s", copy, error)


def for_new_server(
    cloud: Cloud, tenant: RequestContext, then: Hardware, details: ServerDetails
) -> Document:
    """Return the part of the request for Nova that has the driver use the old passphrase."""
    if not (original := then.get("tpm_secret")):
        return {}
    for secret_id in (details.get("tpm_copies", {}).get(original), original):
        if secret_id and cloud.nova.barbican.is_readable(tenant, secret_id):
            return {"metadata": {marks.TPM_SECRET: secret_id}}
    raise Conflict(LOST)
