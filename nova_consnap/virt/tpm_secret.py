"""Giving a new server's vTPM the passphrase with which a point's is encrypted."""

from typing import Any

from castellan import key_manager
from castellan.common.objects import passphrase
from nova import conf as nova_conf
from oslo_utils import uuidutils

from consnap_agent.service.nova_driver import marks

_NOVAS_KEY = "vtpm_secret_uuid"


def inherit(context: Any, instance: Any) -> None:
    """With the rights of whoever makes the server, so naming another's secret gains nothing."""
    source = instance.metadata.get(marks.TPM_SECRET)
    if not uuidutils.is_uuid_like(source) or instance.system_metadata.get(_NOVAS_KEY):
        return
    secrets = key_manager.API(nova_conf.CONF)
    name = marks.tpm_secret_name(instance.uuid)
    own = passphrase.Passphrase(secrets.get(context, source).get_encoded(), name=name)
    instance.system_metadata[_NOVAS_KEY] = secrets.store(context, own)
    instance.save()
