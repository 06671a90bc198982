"""A wrapping key in a file: 64 hexadecimal digits, beside any comments."""

import os
import re
import tempfile
from pathlib import Path

from consnap_agent import edited_text
from consnap_agent.datapath.base import KEY_SIZE
from consnap_agent.errors import ConSnapError, NoKey
from consnap_agent.keys.keyring import Keyring, Wrapped, WrappingKey
from consnap_agent.store import durability

VARIABLE = "CONSNAP_KEY_FILE"
_MAX_SIZE = 2**14


def _parse(data: bytes) -> WrappingKey | None:
    """It may have been through an editor, a password manager or a sheet of paper."""
    digits = re.sub(r"#[^\r\n]*|\s", "", edited_text.decode(data))
    is_key = re.fullmatch(f"[0-9a-fA-F]{{{2 * KEY_SIZE}}}", digits)
    return WrappingKey(bytes.fromhex(digits)) if is_key else None


def read(path: Path) -> WrappingKey:
    try:
        with open(path, "rb") as file:
            key = _parse(file.read(_MAX_SIZE))
    except OSError as error:
        raise NoKey(
            f"cannot read the key file {str(path)!r}: {error.strerror}; check the path and its "
            "owner"
        ) from None
    if not key:
        raise NoKey(
            f"{str(path)!r} is no key file, for it does not hold just {2 * KEY_SIZE} hexadecimal "
            "digits; give the one that `consnap key create` wrote"
        )
    return key


def write(path: Path, key: WrappingKey, note: str = "") -> None:
    """Whole, durably, and for its owner alone. Raises FileExistsError."""
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".") as draft:
        draft.write(f"# ConSnap key {key.fingerprint} {note}".rstrip() + f"\n{key.secret.hex()}\n")
        draft.flush()
        os.fsync(draft.fileno())
        os.link(draft.name, path)
    durability.sync(path.parent)


def create(path: Path) -> WrappingKey:
    try:
        write(path, key := WrappingKey.generate())
    except FileExistsError:
        raise ConSnapError(
            f"{str(path)!r} exists, and may be all that opens a store; choose another name"
        ) from None
    except OSError as error:
        raise ConSnapError(
            f"cannot write {str(path)!r}: {error.strerror}; choose a folder that you can write to"
        ) from None
    return key


class KeyFile(Keyring):
    """It is read once, so it may be a pipe."""

    def __init__(self, path: Path) -> None:
        self._path, self.key = path, read(path)

    def unwrap(self, wrapped: Wrapped, context: bytes) -> bytes:
        if wrapped.fingerprint != self.key.fingerprint:
            raise NoKey(
                f"the store is encrypted with key {wrapped.fingerprint}, and {str(self._path)!r} "
                f"holds key {self.key.fingerprint}; give the file that has the store's"
            )
        return self.key.unwrap(wrapped, context)

    def for_new_stores(self) -> WrappingKey:
        return self.key
