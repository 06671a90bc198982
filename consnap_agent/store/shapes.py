"""The files of shapes. In an encrypted store, neither their contents nor their names tell."""

import base64
import contextlib

import xxhash

from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import Cipher
from consnap_agent.machine import Shape
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend

_PURPOSE = "shapes"


def write(backend: Backend, shape: Shape, cipher: Cipher | None) -> int:
    """Unless it is there. Return its key."""
    data = documents.encode(value := shape.to_json())
    key = cipher.tag(data) if cipher else xxhash.xxh3_64_intdigest(data)
    if documents.bad_copies(backend, name := names.shape(key)):
        if cipher:
            sealed = cipher.seal(data, _PURPOSE, name.encode())
            value = {"sealed": base64.b64encode(sealed).decode()}
        documents.write(backend, name, value)
    return key


def read(backend: Backend, key: int, cipher: Cipher | None) -> Shape:
    if (value := documents.read(backend, name := names.shape(key))) is None:
        raise Damaged(f"{name} is missing")
    with contextlib.suppress(KeyError, TypeError, ValueError):
        if cipher:
            data = cipher.open(base64.b64decode(value["sealed"]), _PURPOSE, name.encode())
            value = documents.decode(data or b"") or {}
        return Shape.from_json(value)
    raise Damaged(f"{name} is damaged")
