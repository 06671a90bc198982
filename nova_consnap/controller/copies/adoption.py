"""Taking a target's histories into a cloud that does not know them, as after the loss of a site."""

import collections
import dataclasses
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from consnap_agent.errors import ConSnapError
from consnap_agent.keys import key_file
from consnap_agent.service import messages
from consnap_agent.service.keeping.key_folder import FINGERPRINT
from consnap_agent.service.messages import Assignment, KeyName
from consnap_agent.service.refusals import Conflict, NotFound, Refusal
from nova_consnap.conf.copies import Target
from nova_consnap.controller import assignments, catalogue
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import places, scheduling
from nova_consnap.controller.keys import changing, keeping
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import copies, protections, wrapping_keys

_FOLDER = re.compile(rf"(([0-9a-f-]{{36}})\.([0-9]{{1,9}}))({re.escape(places.CLEAR)})?")
_AGENT_SECONDS = 300


@dataclasses.dataclass(frozen=True)
class Wishes:
    # The project that each of the old cloud's is to become
    projects: dict[str, str]
    before: int | None = None
    # From `key export`, for keys that the key manager lacks
    key_folder: Path | None = None
    takes_clear: bool = False


@dataclasses.dataclass(frozen=True)
class _Found:
    store: str
    number: int
    is_encrypted: bool
    # As an agent describes it
    about: Document


class Adoption:
    def __init__(self, cloud: Cloud, target: Target, wishes: Wishes) -> None:
        self.outcome = catalogue.Outcome()
        self.notes: list[str] = []
        self._cloud, self._target, self._wishes = cloud, target, wishes
        with cloud.db.transaction() as db:
            if not (hosts := places.able_hosts(db)):
                raise ConSnapError("no agent is up; start the controller, and wait for the agents")
        self._host = min(hosts)

    def _ask(self, method: str, **arguments: object) -> Any:
        agents = self._cloud.agents
        return agents.call(
            None, f"copies.{method}", arguments, server=self._host, timeout=_AGENT_SECONDS
        )

    def _bring_key(self, protection_id: str, name: KeyName) -> bool:
        """Return whether the cloud has it now."""
        fingerprint, secret_id = str(name["fingerprint"]), str(name["secret_id"])
        manager, folder = self._cloud.key_manager, self._wishes.key_folder
        if not FINGERPRINT.fullmatch(fingerprint):
            return False
        with self._cloud.db.transaction() as db:
            known = keeping.name_of(db, fingerprint)
        secret_id = (known and known["secret_id"]) or secret_id
        try:
            manager.get(secret_id, fingerprint)
        except NotFound:
            if not folder or not (path := changing.file_of(folder, fingerprint)).exists():
                return False
            if (key := key_file.read(path)).fingerprint != fingerprint:
                return False
            secret_id = manager.store(key)
        with self._cloud.db.transaction() as db:
            keeping.learn(db, protection_id, KeyName(fingerprint=fingerprint, secret_id=secret_id))
            db.execute(
                wrapping_keys.update()
                .filter_by(fingerprint=fingerprint)
                .values(secret_id=secret_id)
            )
        return True

    def _open(self, store: str, protection_id: str, is_encrypted: bool) -> Document:
        place = places.place(self._target, store, is_encrypted, self._wishes.before, 0)
        if is_encrypted:
            names = self._ask("key_names", location=place["location"])
            if not any(
                self._bring_key(protection_id, name) for name in names if _is_key_name(name)
            ):
                raise Conflict("the key manager lacks its key; give exported ones with --keys")
        elif self._cloud.key_manager.encrypts and not self._wishes.takes_clear:
            raise Conflict("it is not encrypted, so nothing vouches for it; add --clear-too")
        about: Document = self._ask("describe", copy=place)
        if not about["label"] or about["label"].get("store") != store:
            raise Conflict("it is no copy of that store by a cloud")
        if about["passed_over"]:
            self.notes.append(
                f"{store}: {about['passed_over']} damaged or forged commits were passed over"
            )
        return about

    def _survey(self) -> Iterator[tuple[str, _Found]]:
        with self._cloud.db.transaction() as db:
            held = sa.select(protections.c.id).where(protections.c.held_server_id.is_not(None))
            own = copies.select().filter_by(target=self._target.name, as_of=self._wishes.before)
            rows = db.execute(own.where(copies.c.protection_id.in_(held)))
            known = {(row.store, row.is_encrypted) for row in rows}
        for folder in self._ask("folders", location=str(self._target.address)):
            if (match := _FOLDER.fullmatch(folder)) and (match[1], not match[4]) not in known:
                try:
                    about = self._open(match[1], match[2], not match[4])
                except Refusal as error:
                    self.outcome.problems.append(f"{folder}: {error.detail}")
                else:
                    yield match[2], _Found(match[1], int(match[3]), not match[4], about)

    def _relabelled(self, label: Assignment, number: int) -> Assignment:
        """Its new points go into a new store, for its own are lost."""
        label, policy = label.copy(), label["policy"].copy()
        old = label["project_id"]
        project = label["project_id"] = self._wishes.projects.get(old, old)
        if not self._cloud.nova.keystone.has_project(project):
            raise Conflict(f"there is no project {project}; add --project {old}=NEW_ID")
        if policy["project_id"]:
            policy["project_id"] = project
        if policy.get("copy_target"):
            policy["copy_target"] = self._target.name
        label["policy"], label["store"] = (
            policy,
            messages.store_name(label["protection_id"], number),
        )
        return label

    def _add_protection(
        self, db: sa.Connection, label: Assignment, number: int, is_moved: bool
    ) -> None:
        protection_id, server_id = label["protection_id"], label["server_id"]
        taken = protections.select().filter_by(held_server_id=server_id)
        # Its server is another project's, or has been protected anew. Only the points are wanted.
        if is_ended := is_moved or db.execute(taken).first() is not None:
            label = label | {"server_id": protection_id}
        catalogue.add_protection(db, label, label["policy"], self.outcome)
        assignments.open_store(db, protection_id, number, places.NO_POOL)
        if is_ended:
            gone = {"server_deleted": True, "check_at": None, "server_id": server_id}
            db.execute(protections.update().filter_by(id=protection_id).values(gone))

    def _add(self, protection_id: str, group: list[_Found]) -> None:
        last = max(group, key=lambda found: (found.number, found.is_encrypted))
        label = self._relabelled(last.about["label"], last.number + 1)
        is_moved = label["project_id"] != last.about["label"]["project_id"]
        with self._cloud.db.transaction() as db:
            present = protections.select().filter_by(id=protection_id)
            if not db.execute(present).first():
                self._add_protection(db, label, last.number + 1, is_moved)
            if db.execute(present).one().held_server_id is None:
                raise Conflict("its protection is still being deleted; try again shortly")
            for found in group:
                about = found.about
                values = {**about["extent"], "locked_until": about["locked_until"]}
                values |= {"as_of": self._wishes.before, "copied_at": time.time_ns()}
                values["key_fingerprint"] = about["key"]
                scheduling.add_row(db, found.store, self._target.name, found.is_encrypted, **values)
                keeping.claim(db, about["key"])
                self.outcome.stores += 1

    def run(self) -> None:
        by_protection = collections.defaultdict(list)
        for protection_id, found in self._survey():
            by_protection[protection_id].append(found)
        # Of two protections of one server, the later one wins.
        for protection_id in sorted(by_protection, reverse=True):
            try:
                self._add(protection_id, by_protection[protection_id])
            except Refusal as error:
                self.outcome.problems.append(f"{protection_id}: {error.detail}")
            except (KeyError, TypeError):
                self.outcome.problems.append(f"{protection_id}: its label is not a cloud's")


def _is_key_name(value: object) -> bool:
    return isinstance(value, dict) and value.keys() == {"fingerprint", "secret_id"}
