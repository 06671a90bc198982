"""How the agent and the Nova driver share a cold restore.

The agent offers a point's definition, in a folder that nobody else can write to. When Nova next
starts that server, the driver starts the definition instead, paused and with a mark. The agent
loads the point into it, and the driver lets it run.
"""

import contextlib
import dataclasses
import os
import time
import uuid
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

from consnap_agent.service import files

DEFAULT_FOLDER = "/run/consnap/handover"
MARK = "{urn:consnap:restore:1}restore"
# An offer that has not been renewed for this long is void.
LIFETIME_SECONDS = 120
FILE_MODE = 0o640

ElementTree.register_namespace("consnap", "urn:consnap:restore:1")


@dataclasses.dataclass(frozen=True)
class Offer:
    restore_id: str
    domain_xml: str
    # After "failed" the disks are as they were; after "broken" they are not.
    state: Literal["open", "loading", "loaded", "failed", "broken"] = "open"
    domain_id: int | None = None

    def is_for_taking(self, guest_runs: bool) -> bool:
        """A load whose domain Nova ends, as it does when it restarts, begins again in the next."""
        return self.state in ("open", "loading") or (self.state == "loaded" and not guest_runs)


@dataclasses.dataclass(frozen=True)
class Mark:
    """In a domain's metadata. With an `error`, the driver has turned the offer down."""

    restore_id: str
    error: str = ""
    # The server was under guard as the domain started, so its disks may be mixed.
    is_guarded: bool = False

    def add_to(self, domain: ElementTree.Element) -> None:
        metadata = domain.find("metadata")
        if metadata is None:
            metadata = ElementTree.SubElement(domain, "metadata")
        guarded = "yes" if self.is_guarded else "no"
        ElementTree.SubElement(
            metadata, MARK, id=self.restore_id, error=self.error, guarded=guarded
        )

    @classmethod
    def find(cls, domain_xml: str) -> "Mark | None":
        element = ElementTree.fromstring(domain_xml).find(f"metadata/{MARK}")
        if element is None:
            return None
        return cls(element.get("id", ""), element.get("error", ""), element.get("guarded") == "yes")


class Handover:
    """One server's files in the folder."""

    def __init__(self, folder: Path, server_id: str) -> None:
        self._path = folder / f"{uuid.UUID(server_id)}.json"
        self.config_drive = self._path.with_suffix(".config-drive")

    def write(self, offer: Offer) -> None:
        files.write(self._path, dataclasses.asdict(offer), FILE_MODE)

    def renew(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.utime(self._path)

    def read(self) -> Offer | None:
        value = files.read(self._path)
        return Offer(**value) if value else None

    def is_live(self) -> bool:
        try:
            return abs(time.time() - self._path.stat().st_mtime) < LIFETIME_SECONDS
        except FileNotFoundError:
            return False

    def withdraw(self) -> None:
        self._path.unlink(missing_ok=True)
        self.config_drive.unlink(missing_ok=True)
