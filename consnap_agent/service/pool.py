"""The folder that holds a host's stores. Hosts that share one are in the same pool."""

import contextlib
import dataclasses
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from consnap_agent.copies import opening
from consnap_agent.errors import NoKey, StoreError
from consnap_agent.reclaim import cuts
from consnap_agent.reclaim.retention import Retention
from consnap_agent.service import files
from consnap_agent.service.keeping.key_folder import KeyFolder
from consnap_agent.service.messages import Assignment, CopyPlace, Cut, Extent, KeyName, label_of
from consnap_agent.store import documents, names
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.store import Store

_NAME = re.compile(r"[0-9a-f-]{36}\.[0-9]{1,9}")
_ID = "pool.json"
_LABEL = "label.json"
_LABEL_LOCK = "label.lock"


class Pool:
    def __init__(self, root: Path, keys: KeyFolder | None = None) -> None:
        self.root = root
        self._keys = keys

    def waiting_for_keys(self, seconds: float) -> "Pool":
        keys = self._keys and dataclasses.replace(self._keys, patience_seconds=seconds)
        return Pool(self.root, keys)

    def keyring(self, for_new: str = "") -> KeyFolder | None:
        if for_new and not self._keys:
            raise NoKey("the compute node has no folder for keys; set its [agent] key_dir")
        return self._keys and dataclasses.replace(self._keys, for_new=for_new)

    def identify(self, memory: Path) -> str:
        """Return the pool's id. `memory` keeps it, so that a missing mount is noticed."""
        known, path = files.read(memory), self.root / _ID
        if not known and not path.exists():
            self.root.mkdir(0o700, parents=True, exist_ok=True)
            draft = self.root / f".{uuid.uuid4()}"
            files.write(draft, draft.name[1:])
            # Of two hosts that begin together, one wins.
            with contextlib.suppress(FileExistsError):
                os.link(draft, path)
            draft.unlink()
        found = files.read(path)
        if not found or (known and found != known):
            raise StoreError(
                f"{str(self.root)!r} is not the pool that this agent had; mount that, or remove "
                f"{str(memory)!r} to begin with another"
            )
        if not known:
            files.write(memory, found)
        return str(found)

    def space(self) -> tuple[int, int]:
        """Return the file system's size, and what is free."""
        usage = shutil.disk_usage(self.root)
        return usage.total, usage.free

    def _folder(self, name: str) -> Path:
        if not _NAME.fullmatch(name):
            raise StoreError(f"{name!r:.80} cannot name a store")
        return self.root / name

    def _tombstone(self, name: str) -> Path:
        return Path(f"{self._folder(name)}.deleted")

    def files_of(self, name: str) -> FileBackend:
        return FileBackend(str(self._folder(name) / "history"))

    def store(self, name: str, key: str = "") -> Store:
        """If it is yet to be made, it is encrypted with the key that has this fingerprint."""
        return Store(self.files_of(name), self.keyring(key))

    def copy(self, place: CopyPlace, patience_seconds: float = 0) -> Store:
        keyring = self.keyring() if place["is_encrypted"] else None
        return opening.open_copy(place["location"], keyring, patience_seconds)

    def source(self, name: str, copy: CopyPlace | None) -> Store:
        return self.copy(copy) if copy else self.store(name)

    def key_of(self, name: str) -> str | None:
        """As in `Summary`."""
        if not (store := self.store(name)).exists():
            return None
        return store.header.key.fingerprint if store.header.key else ""

    def name_key(self, name: str, key: KeyName) -> None:
        """In the label, by which the key is found if the database is lost."""
        with (folder := FileBackend(str(self._folder(name)))).lock(_LABEL_LOCK, wait=True):
            if (label := self.label(name)) and label.get("key") != key:
                documents.write(folder, _LABEL, dict(label, key=key))

    def _scratch(self, restore_id: str) -> Path:
        return self.root / f"{uuid.UUID(restore_id)}.fetched"

    def scratch(self, restore_id: str, key: str = "") -> Store:
        """For a point that a restore fetches from another pool, or from a copy."""
        return Store(FileBackend(str(self._scratch(restore_id))), self.keyring(key))

    def drop_scratch(self, restore_id: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._scratch(restore_id))

    def label(self, name: str) -> Assignment | None:
        value = documents.read(FileBackend(str(self._folder(name))), _LABEL)
        return cast(Assignment | None, value)

    def names(self) -> Iterator[str]:
        return filter(_NAME.fullmatch, sorted(os.listdir(self.root)))

    def claim(self, assignment: Assignment) -> bool:
        """Label the store as this host's. Return False if it is deleted, or another's by now."""
        name = assignment["store"]
        if self._tombstone(name).exists():
            return False
        if not (self.root / _ID).exists():
            raise StoreError(f"the pool {str(self.root)!r} is no longer mounted; mount it again")
        folder = FileBackend(str(self._folder(name)))
        folder.prepare()
        with folder.lock(_LABEL_LOCK):
            label = self.label(name)
            if label and label["host"] != assignment["host"]:
                if label["generation"] >= assignment["generation"]:
                    return False
                # The old host may hang with its locks held. The journal fences it if it wakes.
                for lock in (names.WRITER_LOCK, names.REQUEST_LOCK, names.WANTED_LOCK):
                    self.store(name).backend.delete(lock)
            if label != label_of(assignment):
                documents.write(folder, _LABEL, dict(label_of(assignment)))
        return True

    def extent(self, name: str) -> Extent:
        store, oldest, newest = self.store(name), None, None
        if store.exists():
            with store.reading() as history:
                oldest, newest = next(history.catalog.points(), None), history.catalog.newest()
        return Extent(
            size=store.size(),
            oldest_at=oldest.taken_at if oldest else None,
            newest_at=newest.taken_at if newest else None,
            newest_id=newest.id if newest else None,
        )

    def cut(self, name: str, retention: str, cap: int) -> Cut | None:
        if not (store := self.store(name)).exists():
            return None
        with store.reading() as history:
            if not (found := cuts.Shortfall.find(history, Retention.parse(retention), cap)):
                return None
        return Cut(cap=cap, reach=found.reach, fixed_size=found.fixed_size, needed=found.needed)

    def delete(self, name: str) -> None:
        """The tombstone keeps a host that has not heard of this from starting the store anew."""
        # On a full file system there is room for it only afterwards.
        with contextlib.suppress(OSError):
            self._tombstone(name).touch(0o600)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._folder(name))
        self._tombstone(name).touch(0o600)
