"""Where a copy is, as people write it."""

import dataclasses
import os
import re
import time
from typing import Self
from urllib.parse import quote, unquote

from consnap_agent import times
from consnap_agent.errors import InvalidValue

FOLDER = "folder"
# The option that names a client's set of credentials
_LOGINS = {"s3": "profile", "swift": "cloud"}
_FORMS = "give a folder, s3://bucket/prefix or swift://container/prefix"
_MAX_PREFIX = 512


def is_url(text: str) -> bool:
    """Also one that is mistyped, which must not pass for a folder."""
    return bool(re.match(r"\s*([a-z][a-z0-9+]+://|s3:|swift:)", text, re.IGNORECASE))


@dataclasses.dataclass(frozen=True)
class Address:
    kind: str
    # Or the folder
    bucket: str
    prefix: str = ""
    login: str = ""
    # If not None, whatever the target has received since then is passed over.
    before: int | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        if not is_url(text):
            return cls(FOLDER, os.path.realpath(text))
        match = re.fullmatch(r"(s3|swift)://([^/?@:]+)(/[^?]*|)(?:\?(.*))?", text.strip(), re.I)
        if not match:
            raise InvalidValue(f"that is no place for a copy; {_FORMS}, with no credentials")
        kind, parts = match[1].lower(), [part for part in match[3].split("/") if part]
        prefix = "/".join(parts)
        if len(prefix) > _MAX_PREFIX or {".", ".."} & set(parts) or not text.strip().isprintable():
            raise InvalidValue(
                f"{prefix!r:.80} cannot be a copy's prefix; use up to {_MAX_PREFIX} printable "
                "characters, with no '.' or '..' between its slashes"
            )
        pairs = (each.partition("=") for each in (match[4] or "").split("&") if each)
        options = {name.strip().lower(): unquote(value) for name, _, value in pairs}
        login, before = options.pop(_LOGINS[kind], ""), options.pop("before", None)
        if options:
            raise InvalidValue(
                f"{kind}:// has no option {min(options)!r:.40}; it has {_LOGINS[kind]} and before"
            )
        instant = None if before is None else times.parse_time(before, time.time_ns())
        return cls(kind, match[2], prefix, login, instant)

    @property
    def place(self) -> str:
        """Without its options."""
        if self.kind == FOLDER:
            return self.bucket
        return f"{self.kind}://{self.bucket}/{self.prefix}".removesuffix("/")

    def __str__(self) -> str:
        options = [f"{_LOGINS[self.kind]}={quote(self.login)}"] if self.login else []
        if self.before is not None:
            options.append(f"before={times.format_time(self.before)}")
        return f"{self.place}?{'&'.join(options)}" if options else self.place

    def below(self, name: str) -> Self:
        if self.kind == FOLDER:
            return dataclasses.replace(self, bucket=os.path.join(self.bucket, name))
        return dataclasses.replace(self, prefix=f"{self.prefix}/{name}".removeprefix("/"))

    def key(self, name: str) -> str:
        return f"{self.prefix}/{name}".removeprefix("/")
