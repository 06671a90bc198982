"""A guest's names, which are bytes, as text that is safe to show and that can be typed back.

A byte that is no part of a printable character is written as in `\xff`.
"""

import re

from consnap_agent.errors import InvalidValue

MAX_PATH = 4000
# Others, such as the \x2d in the names of systemd's units, stand for themselves.
_ESCAPE = r"\\x([0189a-f][0-9a-f]|5c|7f)"


def _escaped(character: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))


def shown(name: bytes) -> str:
    text = re.sub(_ESCAPE, r"\\x5cx\1", name.decode(errors="surrogateescape"))
    return "".join(each if each.isprintable() else _escaped(each) for each in text)


def quoted(name: bytes) -> str:
    return f"'{shown(name)}'"


def parse(text: str) -> bytes:
    """Return an absolute path. A `..` stays, for a link may come before it."""
    try:
        raw = text.encode(errors="surrogateescape")
    except UnicodeError:
        raise InvalidValue("the path is not text") from None
    raw = re.sub(_ESCAPE.encode(), lambda found: bytes.fromhex(found[1].decode()), raw)
    if drive := re.match(rb"[Cc]:(?=[\\/]|$)", raw):
        raw = raw[drive.end() :].replace(b"\\", b"/")
    if b"\0" in raw or len(raw) > MAX_PATH:
        raise InvalidValue(f"a path has up to {MAX_PATH} bytes, and none of them is zero")
    return b"/" + b"/".join(parts(raw))


def parts(path: bytes) -> list[bytes]:
    return [part for part in path.split(b"/") if part not in (b"", b".")]


def is_name(name: bytes) -> bool:
    """A hostile file system can list anything."""
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def is_within(path: bytes, folder: bytes) -> bool:
    return (path + b"/").startswith(folder.rstrip(b"/") + b"/")


def saved_name(path: bytes) -> bytes:
    """What a copy of it is called."""
    return name if is_name(name := path.rpartition(b"/")[2]) else b"files"
