"""Encrypting a clear store: it is written anew in a folder, which then takes its place."""

import contextlib
import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path

from consnap_agent.errors import Cause, Damaged, StoreError, StoreInUse
from consnap_agent.keys.keyring import Keyring
from consnap_agent.keys.rewriting import Rewriter
from consnap_agent.store import documents, durability, header, names, reserve
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.units import format_size

DRAFT = "encrypting"
_SWITCHING = {"format": header.LATEST_FORMAT, "needs": [header.SWITCHING]}


@dataclasses.dataclass
class Outcome:
    was_encrypted: bool = False
    # The ids of the damaged points that were left out
    dropped: set[int] = dataclasses.field(default_factory=set)


def _is_switching(backend: FileBackend) -> bool:
    with contextlib.suppress(Damaged, OSError):
        return documents.read(backend, names.HEADER) == _SWITCHING
    return False


def _prepare_switch(backend: FileBackend, draft: Store) -> None:
    """From here on, a folder that the draft lacks has been moved already."""
    folder = Path(draft.backend.location)
    for name in names.HISTORY_FOLDERS:
        (folder / name).mkdir(0o700, exist_ok=True)
    # It fences a writer that has lost its lock.
    last = max(names.numbered_sizes(backend, names.JOURNAL), default=0)
    draft.backend.replace(names.numbered(names.JOURNAL, last + 1), b"")
    durability.sync(folder)
    documents.write(backend, names.HEADER, _SWITCHING)


def _switch(backend: FileBackend, draft: Store) -> None:
    """Each step can be taken again."""
    root = Path(backend.location)
    for name in names.HISTORY_FOLDERS:
        if (root / DRAFT / name).exists():
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(root / name)
            (root / DRAFT / name).rename(root / name)
    durability.sync(root / DRAFT)
    durability.sync(root)
    for name in (*documents.copies(names.MANIFEST), names.DAMAGE):
        backend.delete(name)
    # Its clear copies cannot go on.
    shutil.rmtree(root / names.COPIES, ignore_errors=True)
    if manifest := documents.read(draft.backend, names.MANIFEST):
        documents.write(backend, names.MANIFEST, manifest)
    documents.write(backend, names.HEADER, draft.header.to_json())


def _check_room(store: Store, draft: Store) -> None:
    needed = store.size() * 11 // 10 - draft.size() + 2 * reserve.file_size(store.backend)
    if (free := shutil.disk_usage(store.backend.location).free) < needed:
        raise StoreError(
            f"encrypting the store {store} takes about {format_size(needed)} for a while, and only "
            f"{format_size(free)} are free; make room, or reclaim first",
            cause=Cause.STORE_FULL,
        )


def _convert(
    store: Store,
    backend: FileBackend,
    draft: Store,
    on_damage: Callable[[Point, Damaged], None],
    tell: Callable[[Point], None],
) -> None:
    _check_room(store, draft)
    with contextlib.ExitStack() as stack:
        rewriter = stack.enter_context(Rewriter(draft, store.header.vm))
        # Most of it is done beside a running protection.
        with store.reading() as history:
            rewriter.catch_up(history, on_damage, tell)
        try:
            stack.enter_context(backend.lock(names.WRITER_LOCK))
        except BlockingIOError:
            raise StoreInUse(
                f"the points of {store} are ready, but a protection is still adding clear ones; "
                "stop it, repeat this command, which is then quick, and start it with the key"
            ) from None
        with store.reading() as history:
            rewriter.catch_up(history, on_damage, tell)
        stack.enter_context(backend.lock(names.READERS_LOCK, wait=True))
        if backend.locked_numbers(names.HOLDS_LOCK):
            raise StoreInUse(
                f"a point of {store} is being served, copied or downloaded; end that, and repeat "
                "this command"
            )
        _prepare_switch(backend, draft)
        _switch(backend, draft)


def is_needed(backend: FileBackend) -> bool:
    """Whether the store is clear, or its conversion has left anything."""
    if backend.exists(DRAFT):
        return True
    return (store := Store(backend)).exists() and not store.header.key


def encrypt(
    backend: FileBackend,
    keyring: Keyring,
    *,
    drop_damaged: bool = False,
    tell: Callable[[Point], None] = lambda point: None,
) -> Outcome:
    """It may be cut short anywhere, and goes on when it is run again."""
    outcome, folder = Outcome(), Path(backend.location, DRAFT)
    draft = Store(FileBackend(str(folder)), keyring)

    def on_damage(point: Point, error: Damaged) -> None:
        if not drop_damaged:
            raise Damaged(
                f"point {point.id} cannot be encrypted: {error}; `consnap verify` names the "
                "points that are hit, and --drop-damaged leaves them out"
            )
        outcome.dropped.add(point.id)

    if not _is_switching(backend):
        Store(backend).check_exists()
    with backend.lock(names.RECLAIM_LOCK, wait=True):
        if _is_switching(backend):
            draft.is_encrypted()
            _switch(backend, draft)
        elif (store := Store(backend, keyring)).is_encrypted():
            outcome.was_encrypted = True
            documents.repair(backend, names.HEADER)
        else:
            _convert(store, backend, draft, on_damage, tell)
        shutil.rmtree(folder, ignore_errors=True)
    return outcome
