"""Nova's libvirt driver, with the patched QEMU where there is one, and cold restores.

It knows nothing of protections, and nothing that a tenant can set makes it restore. Only an offer
in the agent's folder does: see consnap_agent.service.handover.
"""

import contextlib
import dataclasses
import functools
import inspect
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import libvirt
from nova import conf as nova_conf
from nova import exception
from nova.virt.libvirt import driver
from oslo_log import log

from consnap_agent import patched_qemu, turns
from consnap_agent.errors import Incompatible
from consnap_agent.service import hardware
from consnap_agent.service.handover import Handover, Mark, Offer
from nova_consnap.virt import conf, definitions

LOG = log.getLogger(__name__)
CONF = nova_conf.CONF
CONF.register_opts(conf.OPTIONS, conf.GROUP)

_POLL_SECONDS = 0.1
_UNPLUG_SECONDS = 30
_TURN_SECONDS = 300


@dataclasses.dataclass
class _Restore:
    files: Handover
    offer: Offer
    definition: str = ""
    new_macs: list[str] = dataclasses.field(default_factory=list)

    def outcome(self, domain_id: int) -> str:
        """Wait until the agent is done with the domain, or is gone."""
        state = "open"
        while (offer := self.files.read()) and offer.restore_id == self.offer.restore_id:
            state = offer.state if offer.domain_id == domain_id else "open"
            if state not in ("open", "loading") or not self.files.is_live():
                break
            time.sleep(_POLL_SECONDS)
        return state


def _patched_qemu() -> str | None:
    return CONF.consnap.emulator if os.access(CONF.consnap.emulator, os.X_OK) else None


def _in_turn(operation: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(operation)

    @functools.wraps(operation)
    def waiting(*args: Any, **kwargs: Any) -> Any:
        instance = signature.bind(*args, **kwargs).arguments["instance"]
        with turns.taken(CONF.consnap.handover_dir, instance.uuid, _TURN_SECONDS):
            return operation(*args, **kwargs)

    return waiting


class Driver(driver.LibvirtDriver):  # type: ignore[misc]
    # Each would fail, or be undone, in the middle of a point of the stock engine.
    pause = _in_turn(driver.LibvirtDriver.pause)
    unpause = _in_turn(driver.LibvirtDriver.unpause)
    suspend = _in_turn(driver.LibvirtDriver.suspend)
    snapshot = _in_turn(driver.LibvirtDriver.snapshot)
    live_migration = _in_turn(driver.LibvirtDriver.live_migration)
    attach_interface = _in_turn(driver.LibvirtDriver.attach_interface)
    detach_interface = _in_turn(driver.LibvirtDriver.detach_interface)
    attach_volume = _in_turn(driver.LibvirtDriver.attach_volume)
    detach_volume = _in_turn(driver.LibvirtDriver.detach_volume)
    extend_volume = _in_turn(driver.LibvirtDriver.extend_volume)
    swap_volume = _in_turn(driver.LibvirtDriver.swap_volume)
    volume_snapshot_create = _in_turn(driver.LibvirtDriver.volume_snapshot_create)
    volume_snapshot_delete = _in_turn(driver.LibvirtDriver.volume_snapshot_delete)
    _soft_reboot = _in_turn(driver.LibvirtDriver._soft_reboot)
    _clean_shutdown = _in_turn(driver.LibvirtDriver._clean_shutdown)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # By server, while Nova starts it. Nova does one thing to a server at a time.
        self._restores: dict[str, _Restore] = {}

    def init_host(self, host: str) -> None:
        is_chosen = CONF.consnap.emulator not in ("", patched_qemu.DEFAULT_PATH)
        if is_chosen and not _patched_qemu():
            raise exception.InvalidConfiguration(
                f"{CONF.consnap.emulator!r} cannot be run; put the patched QEMU there with "
                "`consnap build-qemu --install`, or change [consnap] emulator"
            )
        if not _patched_qemu():
            LOG.info("There is no patched QEMU here, so servers get ConSnap's stock engine")
        super().init_host(host)

    def _get_guest_xml(self, *args: Any, **kwargs: Any) -> str:
        xml = super()._get_guest_xml(*args, **kwargs)
        return definitions.with_engine(xml, _patched_qemu())

    @contextlib.contextmanager
    def _taking_an_offer(self, instance: Any) -> Iterator[None]:
        files = Handover(Path(CONF.consnap.handover_dir), instance.uuid)
        try:
            if (offer := files.read()) and offer.state == "open" and files.is_live():
                self._restores[instance.uuid] = _Restore(files, offer)
        except (OSError, TypeError) as error:
            LOG.warning("Cannot read ConSnap's offer: %s", error, instance=instance)
        try:
            yield
        finally:
            self._restores.pop(instance.uuid, None)

    def spawn(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        with self._taking_an_offer(instance):
            super().spawn(context, instance, *args, **kwargs)

    def _hard_reboot(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        with self._taking_an_offer(instance):
            super()._hard_reboot(context, instance, *args, **kwargs)

    def _create_guest_with_network(
        self, context: Any, xml: str, instance: Any, network_info: Any, *args: Any, **kwargs: Any
    ) -> Any:
        create = super()._create_guest_with_network
        guest = create(context, xml, instance, network_info, *args, **kwargs)
        if restore := self._restores.get(instance.uuid):
            for vif in network_info:
                if vif["address"] in restore.new_macs:
                    port = definitions.interface(restore.definition, vif["address"])
                    self._replug(instance, guest, vif, port)
        return guest

    def _create_guest(
        self,
        context: Any,
        xml: str,
        instance: Any,
        power_on: bool = True,
        pause: bool = False,
        post_xml_callback: Callable[[], None] | None = None,
    ) -> Any:
        create, restore = super()._create_guest, self._restores.get(instance.uuid)
        if not restore or not power_on:
            return create(context, xml, instance, power_on, pause, post_xml_callback)

        def prepare_files() -> None:
            if post_xml_callback:
                post_xml_callback()
            drive = definitions.config_drive_file(xml)
            if drive and restore.files.config_drive.exists():
                shutil.copyfile(restore.files.config_drive, f"{drive}.new")
                os.replace(f"{drive}.new", drive)

        restore_id = restore.offer.restore_id
        LOG.info("Starting from a ConSnap point, for restore %s", restore_id, instance=instance)
        try:
            restore.definition, new_macs = definitions.for_restore(restore.offer.domain_xml, xml)
            marked = definitions.with_mark(restore.definition, Mark(restore_id))
            guest = create(context, marked, instance, True, True, prepare_files)
        except (Incompatible, libvirt.libvirtError, OSError) as error:
            LOG.warning("Cannot start the point's machine: %s", str(error), instance=instance)
            cause = (
                str(error) if isinstance(error, Incompatible) else "the host cannot run the point"
            )
        else:
            if self._is_loaded(guest, restore):
                restore.new_macs = new_macs
                # The guest still has the old addresses, which may be in use.
                for mac in new_macs:
                    cut = definitions.interface(guest.get_xml_desc(), mac, link_up=False)
                    guest._domain.updateDeviceFlags(cut, libvirt.VIR_DOMAIN_AFFECT_LIVE)
                if not pause:
                    guest.resume()
                return guest
            cause = "the point was not loaded"
        marked = definitions.with_mark(xml, Mark(restore_id, cause))
        return create(context, marked, instance, power_on, pause, post_xml_callback)

    def _is_loaded(self, guest: Any, restore: _Restore) -> bool:
        """If not, the domain is ended, and its disks are fit to boot from."""
        outcome = restore.outcome(guest.id)
        if outcome != "loaded" and guest.is_active():
            guest.poweroff()
        if outcome in ("loading", "broken"):
            raise exception.InternalError(
                "A ConSnap restore stopped midway, and the disks may mix two instants. Restore "
                "the server again before you start it."
            )
        return outcome == "loaded"

    def _replug(self, instance: Any, guest: Any, vif: Any, port: str) -> None:
        """A NIC's address is part of the point, so the guest learns another only from a new NIC."""
        mac, live = vif["address"], libvirt.VIR_DOMAIN_AFFECT_LIVE
        give_up_at = time.monotonic() + _UNPLUG_SECONDS
        try:
            guest._domain.detachDeviceFlags(port, live)
            while mac in hardware.describe(guest.get_xml_desc())["macs"]:
                if time.monotonic() > give_up_at:
                    raise TimeoutError("the guest does not let go of it")
                time.sleep(_POLL_SECONDS)
            # The switch may not notice that a tap device of the same name is another.
            self.vif_driver.unplug(instance, vif)
            self.vif_driver.plug(instance, vif)
            guest._domain.attachDeviceFlags(port, live)
        except (libvirt.libvirtError, exception.NovaException, TimeoutError) as error:
            LOG.warning("Port %s stays down until a hard reboot: %s", mac, error, instance=instance)
