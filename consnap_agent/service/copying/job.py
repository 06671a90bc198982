"""The process that brings one copy up to date, or deletes it. It prints how that went."""

import contextlib
import time

from consnap_agent.copies import reading, upkeep
from consnap_agent.copies.copier import Copier, Order, Standing, head_for
from consnap_agent.copies.targets import choice
from consnap_agent.copies.targets.address import Address
from consnap_agent.copies.targets.base import Target
from consnap_agent.errors import ConSnapError, CopyFailed
from consnap_agent.reclaim.retention import Retention
from consnap_agent.service import children, reclaim_job
from consnap_agent.service.children import Setup
from consnap_agent.service.copying import browsing
from consnap_agent.service.messages import Copied, CopyJob


def _delete(target: Target, locked_until: int, result: Copied) -> None:
    if locked_until <= time.time_ns():
        if not upkeep.purge(target):
            raise CopyFailed(
                f"the copy {target} cannot be deleted; check its locks and credentials"
            )
        result["deleted"] = True


def _bring_up_to_date(setup: Setup, job: CopyJob, target: Target, result: Copied) -> None:
    keyring = setup.pool.keyring(job["key"]) if job["copy"]["is_encrypted"] else None
    source = setup.pool.store(job["store"]) if job["is_fed"] else None
    if source and source.is_encrypted() != bool(keyring):
        raise CopyFailed("the store is being encrypted; its copy goes on after that")
    head = head_for(source, target) if source else reading.newest_head(target, keyring)
    order = Order(
        retention=Retention.parse(job["retention"]),
        lock=job["lock"],
        grace=setup.settings().copy_grace,
        rate=job["rate"],
        label=dict(job["label"]),
        age=job["age"] or 0,
        key=keyring.for_new_stores() if keyring else None,
    )
    copier = Copier(target, head, order)
    if not source and reclaim_job.has_run_out(
        copier.draft.as_store(), job["retention"], job["age"]
    ):
        _delete(target, copier.draft.contents.terms.locked_until, result)
        return

    with copier.alone(source) if source else contextlib.nullcontext():
        outcome = copier.run(source)
    standing, header = Standing.of(copier.draft), copier.draft.head.header
    result["extent"] = browsing.extent_of(standing)
    result["locked_until"] = standing.locked_until
    result["key"] = header.key.fingerprint if header.key else ""
    if outcome.damaged:
        result["error"] = f"{len(outcome.damaged)} damaged points were left out"
    elif count := len(copier.draft.head.passed_over):
        result["error"] = f"{count} commits in the copy are damaged or forged, and are passed over"


def run(setup: Setup, job: CopyJob) -> Copied:
    result = Copied(id=job["id"], token=job["token"], deleted=False, error="")
    try:
        target = choice.connect(Address.parse(job["copy"]["location"]))
        if job["delete"]:
            _delete(target, 0, result)
        else:
            _bring_up_to_date(setup, job, target, result)
    except (ConSnapError, OSError) as error:
        result["error"] = str(error)[:500]
    return result


if __name__ == "__main__":
    children.work_in_the_background(run)
