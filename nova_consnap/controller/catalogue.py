"""Rebuilding the catalogue from the labels of the stores. It adds, and changes nothing."""

import collections
import dataclasses
import time
from collections.abc import Iterator

import sqlalchemy as sa

from consnap_agent.service import messages
from consnap_agent.service.messages import Assignment, Extent, Policy
from consnap_agent.service.refusals import Refusal
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.keys import keeping
from nova_consnap.controller.policies import PUBLIC
from nova_consnap.db.tables import policies, protections, services, stores

_PAGE = 100


@dataclasses.dataclass(frozen=True)
class _Found:
    number: int
    pool_id: str
    label: Assignment
    extent: Extent
    key: str | None


@dataclasses.dataclass
class Outcome:
    pools: int = 0
    protections: int = 0
    stores: int = 0
    problems: list[str] = dataclasses.field(default_factory=list)


def _survey(cloud: Cloud, pool_id: str, host: str, outcome: Outcome) -> Iterator[_Found]:
    query = {"after": "", "limit": _PAGE}
    while page := cloud.agents.call(None, "stores.survey", query, server=host, timeout=60):
        for entry in page:
            name = query["after"] = entry["store"]
            if entry.get("label"):
                number = int(name.rpartition(".")[2])
                yield _Found(number, pool_id, entry["label"], entry["extent"], entry.get("key"))
            else:
                outcome.problems.append(
                    f"{name} on {host}: {entry.get('error', 'it has no label')}"
                )


def _add_policy(db: sa.Connection, policy: Policy) -> None:
    if db.execute(policies.select().filter_by(id=policy["id"])).first():
        return
    values = {name: value for name, value in policy.items() if name in policies.c}
    values["project_id"] = policy["project_id"] or PUBLIC
    same_name = policies.select().filter_by(project_id=values["project_id"], name=policy["name"])
    if db.execute(same_name).first():
        values["name"] = f"{policy['name'][:200]} ({policy['id']})"
    db.execute(policies.insert().values(values))


def add_protection(db: sa.Connection, label: Assignment, policy: Policy, outcome: Outcome) -> bool:
    """With its policy, and without its stores. Return whether it is there now."""
    _add_policy(db, policy)
    if db.execute(protections.select().filter_by(id=label["protection_id"])).first():
        return True
    if db.execute(protections.select().filter_by(held_server_id=label["server_id"])).first():
        outcome.problems.append(
            f"{label['store']}: its server {label['server_id']} has another protection; delete "
            "that one, and rebuild again"
        )
        return False
    values = {name: value for name, value in label.items() if name in protections.c}
    values |= {"id": label["protection_id"], "policy_id": label["policy"]["id"]}
    values["key_fingerprint"] = messages.fingerprint_of(label) or None
    # Nova is asked where the server is, and until then no host has it.
    values |= {"host": None, "check_at": time.time_ns(), "server_deleted": False}
    db.execute(protections.insert().values(held_server_id=label["server_id"], **values))
    outcome.protections += 1
    return True


def _add(db: sa.Connection, found: list[_Found], policy: Policy, outcome: Outcome) -> None:
    latest, now = max(found, key=lambda store: store.number), time.time_ns()
    if not add_protection(db, latest.label, policy, outcome):
        return
    protection_id = latest.label["protection_id"]
    current = db.scalar(sa.select(protections.c.store).filter_by(id=protection_id))
    for store in found:
        name = store.label["store"]
        if "key" in store.label:
            keeping.learn(db, protection_id, store.label["key"])
        if not db.execute(stores.select().filter_by(name=name)).first():
            place = {"name": name, "number": store.number, "pool_id": store.pool_id}
            place["key_fingerprint"] = store.key
            times = {"reclaimed_at": now, "closed_at": None if name == current else now}
            db.execute(
                stores.insert().values(
                    protection_id=protection_id, **place, **times, **store.extent
                )
            )
            outcome.stores += 1


def rebuild(cloud: Cloud) -> Outcome:
    outcome, by_protection = Outcome(), collections.defaultdict(list)
    with cloud.db.transaction() as db:
        freshest_last = sa.select(services.c.pool_id, services.c.host).order_by(services.c.seen_at)
        hosts = {row.pool_id: row.host for row in db.execute(freshest_last)}
    for pool_id, host in hosts.items():
        try:
            for found in _survey(cloud, pool_id, host, outcome):
                by_protection[found.label["protection_id"]].append(found)
            outcome.pools += 1
        except Refusal as error:
            outcome.problems.append(f"the pool of {host}: {error.detail}")

    # The label of a server that is gone has its policy as it was then.
    labelled = (found.label["policy"] for each in by_protection.values() for found in each)
    newest = {p["id"]: p for p in sorted(labelled, key=lambda policy: policy["revision"])}
    for protection_id in sorted(by_protection, reverse=True):
        group = by_protection[protection_id]
        policy_id = max(group, key=lambda store: store.number).label["policy"]["id"]
        with cloud.db.transaction() as db:
            _add(db, group, newest[policy_id], outcome)
    return outcome
