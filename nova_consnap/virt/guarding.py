"""Keeping Nova from booting or copying the disks of a server that is under guard.

A guard goes up only while Nova has no task for the server, or is starting it for that restore. So
the instance that Nova gives to an operation always shows it, and other servers cost nothing.
"""

import abc
import contextlib
import threading
import time
import uuid
from pathlib import Path
from typing import Any

from nova import conf as nova_conf
from nova import exception
from nova.compute import power_state, task_states
from nova.virt import event
from oslo_concurrency import lockutils
from oslo_log import log

from consnap_agent.service import handover
from consnap_agent.service.handover import Handover, Offer
from consnap_agent.service.nova_driver.fill_notice import FillNotice
from consnap_agent.service.nova_driver.guard_orders import GuardOrder, Word
from nova_consnap.virt import conf, generation, guard, watcher

LOG = log.getLogger(__name__)
CONF = nova_conf.CONF
CONF.register_opts(conf.OPTIONS, conf.GROUP)

_SHELVING = (task_states.SHELVING, task_states.SHELVING_IMAGE_PENDING_UPLOAD)


def _folder() -> Path:
    return Path(CONF.consnap.handover_dir)


def _orders(server_id: str) -> list[GuardOrder]:
    with contextlib.suppress(OSError):
        return [order for order in GuardOrder.all_in(_folder()) if order.server_id == server_id]
    return []


def _locked(server_id: str) -> contextlib.AbstractContextManager[object]:
    return lockutils.lock(f"consnap-guard-{server_id}", do_log=False)


def _refusal() -> Exception:
    refusal: Exception = exception.InternalError(guard.REFUSAL)
    return refusal


class GuardingDriver(generation.KeepingDriver):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._is_ending = threading.Event()

    @abc.abstractmethod
    def _is_being_restored(self, server_id: str) -> bool:
        """Whether Nova is starting the server for a cold restore."""

    def init_host(self, host: str) -> None:
        super().init_host(host)
        threading.Thread(target=self._watch, name="consnap-watcher", daemon=True).start()

    def cleanup_host(self, host: str) -> None:
        self._is_ending.set()
        super().cleanup_host(host)

    def _watch(self) -> None:
        with contextlib.closing(watcher.Watcher(_folder(), self._obey)) as watching:
            while not self._is_ending.wait(watcher.POLL_SECONDS):
                watching.look()

    def _guest_runs(self, instance: Any) -> bool:
        guest = self._find_guest(instance)
        return bool(guest and guest.get_power_state(self._host) == power_state.RUNNING)

    def _is_filling(self, instance: Any) -> bool:
        guest = self._find_guest(instance)
        with contextlib.suppress(OSError):
            return bool(guest and FillNotice(_folder(), instance.uuid).stands_for(guest.id))
        return False

    def _runs_on_whole_disks(self, instance: Any) -> bool:
        return self._guest_runs(instance) and not self._is_filling(instance)

    def _note_generation_id(self, instance: Any, is_new: bool) -> None:
        guest = self._find_guest(instance)
        if found := guest and generation.running_id(guest):
            instance.system_metadata[generation.KEY] = found
        elif is_new:
            instance.system_metadata[generation.KEY] = str(uuid.uuid4())

    def _apply_outcomes(self, instance: Any) -> None:
        for order in _orders(instance.uuid):
            word, runs = order.read(), self._runs_on_whole_disks(instance)
            if not word or word == "writing":
                continue
            is_lifted = guard.obey(instance.system_metadata, order.restore_id, word, runs)
            # Taking a rewind back is a load too, which the guest notices.
            if is_lifted and (word == "restored" or runs):
                self._note_generation_id(instance, is_new=word == "restored")

    def _obey(self, order: GuardOrder, word: Word) -> bool:
        with _locked(order.server_id):
            try:
                instance = generation.load_instance(order.server_id)
            except exception.InstanceNotFound:
                return word != "writing"
            # The task has a copy of the metadata, from which the guard could come back.
            if word != "writing" and instance.task_state and self._guest_runs(instance):
                return False
            self._apply_outcomes(instance)
            if word != "writing":
                instance.save()
                return True
            is_busy = instance.task_state and not self._is_being_restored(instance.uuid)
            if is_busy or instance.host != CONF.host or not order.is_writing():
                return False
            runs = self._runs_on_whole_disks(instance)
            guard.obey(instance.system_metadata, order.restore_id, word, runs)
            try:
                instance.save(expected_task_state=[instance.task_state])
            except exception.UnexpectedTaskStateError:
                return False
            return True

    def _catch_up(self, instance: Any) -> bool:
        """Bring the instance up to date with its restore, and return whether it is under guard."""
        with _locked(instance.uuid):
            stored = generation.load_instance(instance.uuid)
            self._apply_outcomes(stored)
            is_writing = any(order.is_writing() for order in _orders(instance.uuid))
            is_up = guard.is_up(stored.system_metadata)
            if is_up and not is_writing and self._runs_on_whole_disks(stored):
                guard.lift(stored.system_metadata)
                self._note_generation_id(stored, is_new=False)
            stored.save()
            # Nova writes the system metadata whole, so its own copy must not fall behind.
            for key in (*guard.KEYS, generation.KEY):
                instance.system_metadata.pop(key, None)
                if key in stored.system_metadata:
                    instance.system_metadata[key] = stored.system_metadata[key]
            instance.save()
        return guard.is_up(instance.system_metadata)

    def _offer_for(self, instance: Any) -> Offer | None:
        files = Handover(_folder(), instance.uuid)
        try:
            offer = files.read()
            if offer and files.is_live() and offer.is_for_taking(self._guest_runs(instance)):
                return offer
        except (OSError, TypeError) as error:
            LOG.warning("Cannot read ConSnap's offer: %s", error, instance=instance)
        return None

    def _is_guarded(self, instance: Any) -> bool:
        """A rewind that is under way is waited for, until it ends or turns into a cold restore."""
        if not guard.is_up(instance.system_metadata):
            return False
        give_up_at = time.monotonic() + handover.LIFETIME_SECONDS
        while any(order.is_writing() for order in _orders(instance.uuid)):
            if time.monotonic() > give_up_at or self._offer_for(instance):
                break
            time.sleep(watcher.POLL_SECONDS)
        return self._catch_up(instance)

    def _check_unguarded(self, instance: Any) -> None:
        if self._is_guarded(instance):
            raise _refusal()

    def _soft_reboot(self, instance: Any) -> bool:
        return not self._is_guarded(instance) and bool(super()._soft_reboot(instance))

    def power_off(self, instance: Any, *args: Any, **kwargs: Any) -> None:
        """An instant restore gets some time to finish, or the disks would stay half loaded."""
        if guard.is_up(instance.system_metadata) and self._is_filling(instance):
            self._is_guarded(instance)
        super().power_off(instance, *args, **kwargs)

    def unpause(self, instance: Any) -> None:
        self._check_unguarded(instance)
        super().unpause(instance)

    def suspend(self, context: Any, instance: Any) -> None:
        self._check_unguarded(instance)
        super().suspend(context, instance)

    def rescue(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """A rescue system may well mount the disks, or take one of them for its own."""
        self._check_unguarded(instance)
        super().rescue(context, instance, *args, **kwargs)

    def snapshot(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """A shelved server keeps its guard, and any other image would lose it."""
        if self._is_guarded(instance) and instance.task_state not in _SHELVING:
            raise _refusal()
        super().snapshot(context, instance, *args, **kwargs)

    def check_can_live_migrate_source(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if guard.is_up(instance.system_metadata) and self._catch_up(instance):
            raise exception.MigrationPreCheckError(reason=guard.REFUSAL)
        return super().check_can_live_migrate_source(context, instance, *args, **kwargs)

    def migrate_disk_and_power_off(
        self, context: Any, instance: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """With other sizes, or away from its history, the server could not be restored."""
        if self._is_guarded(instance):
            raise exception.InstanceFaultRollback(_refusal())
        return super().migrate_disk_and_power_off(context, instance, *args, **kwargs)

    def rebuild(self, *args: Any, **kwargs: Any) -> None:
        """Nova tries this before its own way, which would wipe all disks but the volumes."""
        has_volumes = any(mapping.is_volume for mapping in kwargs["bdms"])
        if self._is_guarded(kwargs["instance"]) and has_volumes and not kwargs["evacuate"]:
            raise _refusal()
        super().rebuild(*args, **kwargs)

    def _gets_new_disks(self, instance: Any, block_device_info: Any) -> bool:
        """In a rebuild, or an evacuation that leaves the disks behind."""
        return (
            instance.task_state == task_states.REBUILD_SPAWNING
            and not (block_device_info or {}).get("block_device_mapping")
            and not self.image_backend.by_name(instance, "disk").exists()
        )

    def spawn(self, context: Any, instance: Any, *args: Any, **kwargs: Any) -> None:
        """A guarded server arrives switched off: if it did not arrive, nobody could restore it."""
        if self._is_being_restored(instance.uuid) or not self._is_guarded(instance):
            super().spawn(context, instance, *args, **kwargs)
        elif self._gets_new_disks(instance, kwargs.get("block_device_info")):
            guard.lift(instance.system_metadata)
            instance.save()
            super().spawn(context, instance, *args, **kwargs)
        else:
            LOG.warning("Leaving it off. %s", guard.REFUSAL, instance=instance)
            super().spawn(context, instance, *args, **kwargs | {"power_on": False})
            threading.Thread(target=self._report_off, args=[instance.uuid], daemon=True).start()

    def _report_off(self, server_id: str) -> None:
        """Nova ends the task by calling the server active, and would take minutes to look again."""
        with contextlib.suppress(exception.InstanceNotFound):
            while generation.load_instance(server_id).task_state:
                if self._is_ending.wait(1):
                    return
            self.emit_event(event.LifecycleEvent(server_id, event.EVENT_LIFECYCLE_STOPPED))
