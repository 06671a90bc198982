"""Keeping a server's VM generation id, so that nothing but a restore changes it.

A Windows domain controller takes a new id for a rollback. Until its first restore a server's id
follows from its UUID, and from then on Nova's database has it.
"""

import contextlib
import json
import uuid
from typing import Any

import libvirt
from nova import context as nova_context
from nova import exception, objects
from nova.virt.libvirt import driver
from nova.virt.libvirt import guest as libvirt_guest
from oslo_log import log

from consnap_agent import virt
from nova_consnap.virt import definitions

LOG = log.getLogger(__name__)

KEY = "consnap_generation_id"


def _first_id(server_id: str) -> str:
    return str(uuid.uuid5(uuid.UUID(server_id), KEY))


def id_of(instance: Any) -> str:
    return str(instance.system_metadata.get(KEY) or _first_id(instance.uuid))


def running_id(guest: Any) -> str | None:
    """A rewind changes it behind libvirt's back."""
    with contextlib.suppress(libvirt.libvirtError, KeyError):
        command = json.dumps({"execute": "query-vm-generation-id"})
        reply = virt.bindings("libvirt_qemu").qemuMonitorCommand(guest._domain, command, 0)
        return str(json.loads(reply)["return"]["guid"])
    return None


def load_instance(server_id: str) -> Any:
    context = nova_context.get_admin_context()
    return objects.Instance.get_by_uuid(context, server_id, expected_attrs=["system_metadata"])


def _saved_definition(guest: Any) -> str | None:
    if not guest._domain.hasManagedSaveImage():
        return None
    return str(guest._domain.managedSaveGetXMLDesc(libvirt.VIR_DOMAIN_SAVE_IMAGE_XML_SECURE))


def _other_id(guest: Any) -> str | None:
    """Return a domain's id unless it is the first: an earlier driver made one up at each start."""
    defined = definitions.generation_id(_saved_definition(guest) or guest.get_xml_desc())
    if defined in (None, _first_id(guest.uuid)):
        return None
    return (guest.is_active() and running_id(guest)) or defined


class _Migrating(libvirt_guest.Guest):  # type: ignore[misc]
    def __init__(self, guest: Any, generation_id: str) -> None:
        super().__init__(guest._domain)
        self._generation_id = generation_id

    def migrate(self, *args: Any, destination_xml: str, **kwargs: Any) -> None:
        if definitions.generation_id(destination_xml) != self._generation_id:
            destination_xml = definitions.with_generation_override(
                destination_xml, self._generation_id
            )
        super().migrate(*args, destination_xml=destination_xml, **kwargs)


class KeepingDriver(driver.LibvirtDriver):  # type: ignore[misc]
    def _find_guest(self, instance: Any) -> Any:
        try:
            return self._host.get_guest(instance)
        except exception.InstanceNotFound:
            return None

    def _adopt_generation_id(self, instance: Any) -> None:
        guest = None if KEY in instance.system_metadata else self._find_guest(instance)
        if guest and (found := _other_id(guest)):
            instance.system_metadata[KEY] = found
            instance.save()

    def init_host(self, host: str) -> None:
        super().init_host(host)
        for guest in self._host.list_guests(only_running=False):
            with contextlib.suppress(exception.InstanceNotFound, libvirt.libvirtError):
                if definitions.generation_id(guest.get_xml_desc()) in (None, _first_id(guest.uuid)):
                    continue
                # An evacuation leaves a domain behind.
                if (instance := load_instance(guest.uuid)).host == host:
                    self._adopt_generation_id(instance)

    def post_live_migration_at_destination(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> None:
        super().post_live_migration_at_destination(context, instance, *args, **kwargs)
        self._adopt_generation_id(instance)

    def _hard_reboot(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        # At its start, Nova has read its servers before `init_host` changes them.
        self._adopt_generation_id(instance)
        super()._hard_reboot(context, instance, *args, **kwargs)

    def _soft_reboot(self, instance: Any) -> bool:
        """It starts the domain as it is defined, which may be from before a restore."""
        xml = self._host.get_guest(instance).get_xml_desc(dump_inactive=True, dump_sensitive=True)
        if definitions.generation_id(xml) not in (None, id_of(instance)):
            self._host.write_instance_config(definitions.with_generation_id(xml, id_of(instance)))
        return bool(super()._soft_reboot(instance))

    def _keep_in_saved_state(self, instance: Any) -> None:
        try:
            guest = self._find_guest(instance)
            if guest and (saved := _saved_definition(guest)):
                kept = definitions.with_generation_override(saved, id_of(instance))
                guest._domain.managedSaveDefineXML(kept, 0)
        except libvirt.libvirtError as error:
            LOG.warning("The generation id will change at the resume: %s", error, instance=instance)

    def suspend(self, context: Any, instance: Any) -> None:
        """A cold snapshot comes this way too, and does not end with `resume`."""
        super().suspend(context, instance)
        self._keep_in_saved_state(instance)

    def resume(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        self._keep_in_saved_state(instance)
        super().resume(context, instance, *args, **kwargs)

    def _live_migration_operation(
        self,
        context: Any,
        instance: Any,
        dest: str,
        block_migration: bool,
        migrate_data: Any,
        guest: Any,
        device_names: list[str],
    ) -> None:
        guest = _Migrating(guest, id_of(instance))
        super()._live_migration_operation(
            context, instance, dest, block_migration, migrate_data, guest, device_names
        )
