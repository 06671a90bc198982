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
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import libvirt
from nova import conf as nova_conf
from nova import exception
from oslo_log import log

from consnap_agent import config_files, patched_qemu, turns
from consnap_agent.errors import Incompatible
from consnap_agent.service import hardware
from consnap_agent.service.handover import Handover, Mark, Offer
from nova_consnap.virt import conf, definitions, generation, guard, sole_writers, tpm_secret
from nova_consnap.virt.guarding import GuardingDriver

LOG = log.getLogger(__name__)
CONF = nova_conf.CONF

_POLL_SECONDS = 0.1
_UNPLUG_SECONDS = 30
_TURN_SECONDS = 300
_MAX_STARTS = 3


@dataclasses.dataclass
class _Restore:
    files: Handover
    offer: Offer
    definition: str = ""
    new_macs: list[str] = dataclasses.field(default_factory=list)

    def outcome(self, domain_id: int, is_there: Callable[[], bool]) -> str:
        """Wait until the agent is done with the domain, or either is gone."""
        state = "open"
        while (offer := self.files.read()) and offer.restore_id == self.offer.restore_id:
            state = offer.state if offer.domain_id == domain_id else "open"
            if state not in ("open", "loading") or not self.files.is_live() or not is_there():
                break
            time.sleep(_POLL_SECONDS)
        return state


def _in_turn(operation: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(operation)

    @functools.wraps(operation)
    def waiting(*args: Any, **kwargs: Any) -> Any:
        instance = signature.bind(*args, **kwargs).arguments["instance"]
        with turns.taken(CONF.consnap.handover_dir, instance.uuid, _TURN_SECONDS):
            return operation(*args, **kwargs)

    return waiting


class Driver(GuardingDriver):
    # Each would fail, or be undone, in the middle of a point of the stock engine.
    pause = _in_turn(GuardingDriver.pause)
    unpause = _in_turn(GuardingDriver.unpause)
    suspend = _in_turn(GuardingDriver.suspend)
    snapshot = _in_turn(GuardingDriver.snapshot)
    live_migration = _in_turn(GuardingDriver.live_migration)
    attach_interface = _in_turn(GuardingDriver.attach_interface)
    detach_interface = _in_turn(GuardingDriver.detach_interface)
    attach_volume = _in_turn(sole_writers.checked(GuardingDriver.attach_volume, "connection_info"))
    detach_volume = _in_turn(GuardingDriver.detach_volume)
    extend_volume = _in_turn(GuardingDriver.extend_volume)
    swap_volume = _in_turn(sole_writers.checked(GuardingDriver.swap_volume, "new_connection_info"))
    volume_snapshot_create = _in_turn(GuardingDriver.volume_snapshot_create)
    volume_snapshot_delete = _in_turn(GuardingDriver.volume_snapshot_delete)
    _soft_reboot = _in_turn(GuardingDriver._soft_reboot)
    _clean_shutdown = _in_turn(GuardingDriver._clean_shutdown)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # By server, while Nova starts it. Nova does one thing to a server at a time.
        self._restores: dict[str, _Restore] = {}

    def _patched_qemu(self) -> str | None:
        """libvirt is asked, for in containers it alone may have the binary."""
        path: str = CONF.consnap.emulator
        if not path:
            return None
        try:
            self._host.get_connection().getDomainCapabilities(path, "x86_64")
        except libvirt.libvirtError as error:
            # One that is there, but broken, must fail the start and not be passed over.
            is_absent = error.get_error_code() == libvirt.VIR_ERR_SYSTEM_ERROR
            if not is_absent or error.get_error_domain() != libvirt.VIR_FROM_QEMU:
                raise
            return None
        return path

    def init_host(self, host: str) -> None:
        super().init_host(host)
        with contextlib.suppress(OSError):
            for warning in config_files.ignored(CONF, conf.list_opts(), is_shared=True):
                LOG.warning("%s", warning)
        try:
            if self._patched_qemu():
                return
        except libvirt.libvirtError as error:
            # The servers that are running still need Nova.
            LOG.error("No server can start until [consnap] emulator is mended: %s", error)
            return
        if CONF.consnap.emulator not in ("", patched_qemu.DEFAULT_PATH):
            raise exception.InvalidConfiguration(
                f"libvirt cannot run {CONF.consnap.emulator!r}; put the patched QEMU there with "
                "`consnap build-qemu --install`, or change [consnap] emulator"
            )
        LOG.info("There is no patched QEMU here, so servers get ConSnap's stock engine")

    def _get_guest_xml(self, *args: Any, **kwargs: Any) -> str:
        xml = super()._get_guest_xml(*args, **kwargs)
        return definitions.with_engine(xml, self._patched_qemu())

    def _is_being_restored(self, server_id: str) -> bool:
        return server_id in self._restores

    @contextlib.contextmanager
    def _taking_an_offer(self, instance: Any) -> Iterator[None]:
        if offer := self._offer_for(instance):
            files = Handover(Path(CONF.consnap.handover_dir), instance.uuid)
            self._restores[instance.uuid] = _Restore(files, offer)
        try:
            yield
        finally:
            self._restores.pop(instance.uuid, None)

    def spawn(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        for volume in (kwargs.get("block_device_info") or {}).get("block_device_mapping") or ():
            sole_writers.check(context, volume["connection_info"])
        tpm_secret.inherit(context, instance)
        with self._taking_an_offer(instance):
            super().spawn(context, instance, *args, **kwargs)

    def _hard_reboot(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        is_guarded = self._is_guarded(instance)
        with self._taking_an_offer(instance):
            if is_guarded and not self._is_being_restored(instance.uuid):
                raise exception.InternalError(guard.REFUSAL)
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
        """Every start of a server comes through here."""
        create, restore = super()._create_guest, self._restores.get(instance.uuid)
        if not restore or not power_on:
            if power_on or pause:
                self._check_unguarded(instance)
            xml = definitions.with_generation_id(xml, generation.id_of(instance))
            return create(context, xml, instance, power_on, pause, post_xml_callback)

        def prepare_files() -> None:
            if post_xml_callback:
                post_xml_callback()
            if restore.files.config_drive.exists():
                self._replace_config_drive(instance, xml, restore.files.config_drive)

        restore_id, cause = restore.offer.restore_id, "the point was not loaded"
        for _ in range(_MAX_STARTS):
            LOG.info("Starting from a ConSnap point, for restore %s", restore_id, instance=instance)
            mark = Mark(restore_id, is_guarded=self._catch_up(instance))
            try:
                machine, new_macs = definitions.for_restore(restore.offer.domain_xml, xml)
                restore.definition = definitions.with_generation_id(machine, str(uuid.uuid4()))
                marked = definitions.with_mark(restore.definition, mark)
                guest = create(context, marked, instance, True, True, prepare_files)
            except (Incompatible, libvirt.libvirtError, OSError) as error:
                LOG.warning("Cannot start the point's machine: %s", str(error), instance=instance)
                is_clear = isinstance(error, Incompatible)
                cause = str(error) if is_clear else "the host cannot run the point"
                break
            if guest := self._loaded_guest(instance, guest.id, restore):
                restore.new_macs = new_macs
                # The guest still has the old addresses, which may be in use.
                for mac in new_macs:
                    cut = definitions.interface(guest.get_xml_desc(), mac, link_up=False)
                    guest._domain.updateDeviceFlags(cut, libvirt.VIR_DOMAIN_AFFECT_LIVE)
                if not pause:
                    guest.resume()
                return guest
            if not (offer := self._offer_for(instance)) or offer.restore_id != restore_id:
                break
        if self._catch_up(instance):
            raise exception.InternalError(f"{cause.capitalize()}. {guard.REFUSAL}")
        xml = definitions.with_generation_id(xml, generation.id_of(instance))
        marked = definitions.with_mark(xml, Mark(restore_id, cause))
        return create(context, marked, instance, power_on, pause, post_xml_callback)

    def _replace_config_drive(self, instance: Any, xml: str, contents: Path) -> None:
        if drive := definitions.config_drive_file(xml):
            shutil.copyfile(contents, f"{drive}.new")
            os.replace(f"{drive}.new", drive)
        elif definitions.has_config_drive_in_rbd(xml):
            image = self.image_backend.by_name(instance, hardware.CONFIG_DRIVE, "rbd")
            image.import_file(instance, str(contents), hardware.CONFIG_DRIVE)

    def _loaded_guest(self, instance: Any, domain_id: int, restore: _Restore) -> Any:
        """Return None, with the domain ended, if the point was not loaded into it."""

        def is_there() -> bool:
            # libvirtd may just be restarting.
            with contextlib.suppress(exception.NovaException, libvirt.libvirtError):
                return bool(self._host.get_guest(instance).id == domain_id)
            return True

        outcome = restore.outcome(domain_id, is_there)
        guest = self._host.get_guest(instance)
        is_loaded = outcome == "loaded" and guest.id == domain_id
        # Asked first: once the notice has gone, the order to lift the guard is there.
        may_run_guarded = is_loaded and self._is_filling(instance)
        if is_loaded and (not self._catch_up(instance) or may_run_guarded):
            return guest
        if guest.is_active():
            guest.poweroff()
        # An agent of an earlier release raises no guard.
        if outcome == "broken":
            raise exception.InternalError(guard.REFUSAL)
        return None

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
