"""Putting together what a store and its copies say of their points."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from consnap_agent.service.refusals import Refusal
from nova_consnap.controller import point_ids, views
from nova_consnap.controller.copies.places import InCopy
from nova_consnap.controller.histories import History, Source
from nova_consnap.controller.scope import Document, Row


def _is_outside(store: Row, since: int | None, until: int | None) -> bool:
    """So that a pool that is down spoils only the questions that concern it."""
    if store.closed_at is None:
        return False
    ended = max(store.closed_at, store.newest_at or 0)
    return (since or 0) > ended or (until is not None and until <= (store.oldest_at or 0))


@dataclasses.dataclass
class Answers:
    """Of one store and of its copies, the store's first."""

    given: list[tuple[Source, Any]] = dataclasses.field(default_factory=list)
    # Whether a copy has not answered
    is_partial: bool = False


def ask_all(
    history: History, number: int, span: tuple[int | None, int | None], method: str, **query: Any
) -> Answers:
    """It fails only if none of them answers."""
    (since, until), answers, failures = span, Answers(), []
    store = history.store(number)
    sources: list[Source] = [store] if store and not _is_outside(store, since, until) else []
    for copy, source in history.copies_of(number):
        is_past = (since or 0) > copy.newest_at or query.get("after", 0) >= copy.newest_id
        if not is_past and (until is None or until > copy.oldest_at):
            sources.append(source)
    for each in sources:
        try:
            answers.given.append((each, history.ask(each, method, **query)))
        except Refusal as error:
            failures.append(error)
            answers.is_partial |= isinstance(each, InCopy)
    if failures and not answers.given:
        raise failures[0]
    return answers


def merged(
    answers: Answers, pages: Iterable[tuple[Source, list[Document]]]
) -> list[tuple[Source, Document, Document]]:
    """Each point once, in order: where it is best read, as it was given, and as it is shown."""
    by_id: dict[int, tuple[Source, Document, Document]] = {}
    for source, page in pages:
        for point in page:
            shown = views.point(point, source.number) | {
                "copied": None if answers.is_partial else False
            }
            shown = by_id.setdefault(point["id"], (source, point, shown))[2]
            shown["copied"] = isinstance(source, InCopy) or shown["copied"]
    return [by_id[point_id] for point_id in sorted(by_id)]


def is_copied(history: History, number: int, point: int) -> bool | None:
    try:
        return any(
            point <= copy.newest_id and history.ask(source, "find", point=point, at=None)
            for copy, source in history.copies_of(number)
        )
    except Refusal:
        return None


def add_counts(summed: list[Document], number: int, parts: list[tuple[Source, Document]]) -> None:
    """A copy has some of its store's points, or at an age that the store has none, all."""
    for index, bucket in enumerate(summed):
        if filled := [(source, part) for source, part in parts if part["points"][index]]:
            fullest = max((part for _, part in filled), key=lambda part: part["points"][index])
            last_id = max(part["last_ids"][index] for _, part in filled)
            copied = [
                part["points"][index] for source, part in filled if isinstance(source, InCopy)
            ]
            bucket["points"] += fullest["points"][index]
            bucket["changed_bytes"] += fullest["changed_bytes"][index]
            bucket["last_point_id"] = point_ids.join(number, last_id)
            bucket["copied"] += max(copied, default=0)


def gaps(parts: list[tuple[Source, Document]]) -> list[Document]:
    """A copy knows only that a gap lay somewhere between two of its points."""
    own = [gap for source, part in parts if not isinstance(source, InCopy) for gap in part["gaps"]]
    return [{"start": views.moment(start), "end": views.moment(end)} for start, end in own]
