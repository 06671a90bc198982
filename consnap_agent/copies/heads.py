"""A copy's commit points. Each is an object of its own, and the newest that opens is the copy."""

import base64
import dataclasses
import itertools
import json
import math
import re
import secrets
from collections.abc import Callable, Iterator
from typing import Any

from consnap_agent.copies import packing
from consnap_agent.copies.contents import Contents, new_object_name, object_name
from consnap_agent.copies.targets.base import Stored, Target
from consnap_agent.errors import CopyFailed, Damaged, StoreError
from consnap_agent.keys.cipher import Cipher
from consnap_agent.store import documents
from consnap_agent.store.header import Header

FORMAT = 1
HEADS = "heads"
# They count down, so that a listing begins with the newest.
_FIRST_NUMBER = 16**15 - 1
HEAD_NAME = re.compile(HEADS + "/([0-9a-f]{15})-[0-9a-f]{16}")
_MAX_SIZE = 2**26
_MAX_PASSED_OVER = 200
# With fewer changes than this, a new base would save less than its request costs.
_MIN_CHANGES = 64

# Returns the key for a head with this header, or raises StoreError to have it passed over
Unlock = Callable[[Header], Cipher | None]
Label = dict[str, Any]


class NotOurs(StoreError):
    """A head is passed over for this, unless no other opens."""


@dataclasses.dataclass(frozen=True)
class Base:
    """An object with all the contents of an earlier commit. A head has only what differs."""

    name: str
    version: str
    flat: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Head:
    header: Header
    cipher: Cipher | None
    # Empty until the first commit
    name: str = ""
    # What a cloud knows of the history
    label: Label | None = None
    base: Base | None = None
    flat: dict[str, Any] = dataclasses.field(default_factory=lambda: Contents().flat())
    # Newer ones, that did not open
    passed_over: frozenset[str] = frozenset()


def _candidates(target: Target) -> Iterator[Stored]:
    """A name is written once, so a later version of it is someone else's."""
    before = target.address.before
    for name, versions in itertools.groupby(target.list(HEADS), lambda stored: stored.name):
        *_, first = versions
        if HEAD_NAME.fullmatch(name) and (before is None or first.modified_at < before):
            yield first


def _place(name: str, outside: dict[str, Any]) -> bytes:
    """What lies outside a head's seal is vouched for by it."""
    return json.dumps([name, outside["header"], outside["label"]], sort_keys=True).encode()


def _outside(target: Target, stored: Stored) -> tuple[dict[str, Any], Header]:
    try:
        data = target.get(stored.name, stored.version) if stored.size <= _MAX_SIZE else b""
    except FileNotFoundError:
        data = b""
    value = documents.decode(data) or {}
    if not isinstance(value.get("header"), dict) or "label" not in value:
        raise Damaged(f"{stored.name} is damaged")
    if value.get("format") != FORMAT:
        raise NotOurs(f"the copy {target} has a later format; upgrade ConSnap")
    return value, Header.from_json(value["header"], str(target))


def _open(target: Target, stored: Stored, unlock: Unlock) -> Head:
    name, (outside, header) = stored.name, _outside(target, stored)
    cipher = unlock(header)
    try:
        packed, base = base64.b64decode(outside["body"]), None
        body = json.loads(packing.unpack(packed, cipher, _place(name, outside), name))
        if body["base"]:
            base_name, version = object_name(body["base"][0]), str(body["base"][1])
            data = packing.unpack(
                target.get(base_name, version), cipher, base_name.encode(), base_name
            )
            base = Base(base_name, version, dict(json.loads(data)))
        flat = (base.flat if base else {}) | body["changes"]
        flat = {key: value for key, value in flat.items() if value is not None}
        Contents.from_flat(flat)
    except (FileNotFoundError, LookupError, RecursionError, TypeError, ValueError):
        raise Damaged(f"{name} is damaged") from None
    return Head(header, cipher, name, outside["label"], base, flat)


def newest(target: Target, unlock: Unlock) -> Head | None:
    """Return None if nothing has been committed."""
    failures: dict[str, StoreError] = {}
    for stored in itertools.islice(_candidates(target), _MAX_PASSED_OVER):
        try:
            return dataclasses.replace(
                _open(target, stored, unlock), passed_over=frozenset(failures)
            )
        except CopyFailed:
            raise
        except StoreError as error:
            failures[stored.name] = error
    if not failures:
        return None
    if telling := [error for error in failures.values() if not isinstance(error, Damaged)]:
        raise telling[0]
    raise Damaged(
        f"none of the {len(failures)} newest commits of the copy {target} can be read; if someone "
        "has written to it, add ?before=TIME to its address"
    )


def labels(target: Target) -> Iterator[Label]:
    """Newest first. Nothing vouches for them."""
    for stored in itertools.islice(_candidates(target), _MAX_PASSED_OVER):
        try:
            label = _outside(target, stored)[0]["label"]
        except (Damaged, NotOurs):
            continue
        if isinstance(label, dict):
            yield label


def check_newest(target: Target, head: Head) -> Head:
    """Raise if another writer has committed, for S3 cannot be relied on to fence one."""
    passed_over = set(head.passed_over)
    for stored in _candidates(target):
        if stored.name == head.name:
            break
        if stored.name not in passed_over:
            try:
                _open(target, stored, lambda header: head.cipher)
            except CopyFailed:
                raise
            except StoreError:
                passed_over.add(stored.name)
            else:
                raise CopyFailed(
                    f"another process has written to the copy {target}; stop one of them"
                )
    else:
        if head.name:
            raise CopyFailed(f"the copy {target} has been removed; look into why, and copy again")
    return dataclasses.replace(head, passed_over=frozenset(passed_over))


def _changes(base: Base | None, flat: dict[str, Any]) -> dict[str, Any]:
    old = base.flat if base else {}
    return {key: flat.get(key) for key in old.keys() | flat.keys() if old.get(key) != flat.get(key)}


def needs_new_base(head: Head, flat: dict[str, Any]) -> bool:
    """At about the square root, heads and bases together take the least."""
    return len(_changes(head.base, flat)) > max(_MIN_CHANGES, 2 * math.isqrt(len(flat)))


def write_base(
    put: Callable[[str, bytes], str], cipher: Cipher | None, flat: dict[str, Any]
) -> Base:
    name = new_object_name()
    return Base(
        name, put(name, packing.pack(json.dumps(flat).encode(), cipher, name.encode())), flat
    )


def write(put: Callable[[str, bytes], str], head: Head) -> Head:
    """Commit what `head` has, as the successor of the one that it names."""
    last = HEAD_NAME.fullmatch(head.name)
    if not (number := int(last[1], 16) if last else _FIRST_NUMBER + 1):
        raise CopyFailed("the copy can take no more commits; copy to a new place")
    name, base = f"{HEADS}/{number - 1:015x}-{secrets.token_hex(8)}", head.base
    outside = {"format": FORMAT, "header": head.header.to_json(), "label": head.label}
    body = {"base": base and [base.name, base.version], "changes": _changes(base, head.flat)}
    packed = packing.pack(json.dumps(body).encode(), head.cipher, _place(name, outside))
    put(name, documents.encode(outside | {"body": base64.b64encode(packed).decode()}))
    return dataclasses.replace(head, name=name)
