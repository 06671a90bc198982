from nova_consnap.api.schemas import common as s

STATUSES = [
    "starting",
    "protecting",
    "limited",
    "behind",
    "blocked",
    "idle",
    "suspended",
    "unknown",
    "ended",
    "deleting",
]
_PROTECTION = s.named(
    "Protection",
    s.record(
        id=s.UUID,
        name=s.described(s.TEXT, "The server's, as last seen"),
        project_id=s.TEXT,
        server_id=s.UUID,
        policy_id=s.UUID,
        policy_name=s.TEXT,
        suspended=s.BOOLEAN,
        status=s.choice(*STATUSES),
        reason=s.TEXT,
        cause=s.described(s.nullable(s.TEXT), "The reason's `Cause`; null if there is no reason"),
        warnings=s.described(
            s.array(s.record(cause=s.CAUSE, reason=s.TEXT)),
            "How the history is shorter or less safe than its policy asks, in any status",
        ),
        engine=s.described(
            s.nullable(s.TEXT),
            "`cow` on the patched QEMU, `stock` on another; null while none is attached",
        ),
        interval_ms=s.NUMBER,
        achieved_interval_ms=s.nullable(s.NUMBER),
        pause_ms=s.nullable(s.NUMBER),
        newest_point_id=s.described(s.nullable(s.COUNT), "As of the agent's last report"),
        newest_at=s.nullable(s.MOMENT),
        oldest_at=s.nullable(s.MOMENT),
        history_ms=s.described(
            s.nullable(s.NUMBER), "How far back from the newest point the cap has dropped none"
        ),
        retention_ms=s.described(s.nullable(s.NUMBER), "How far the policy asks; null for ever"),
        size=s.BYTES,
        max_size=s.BYTES,
        needed_max_size=s.described(
            s.nullable(s.COUNT),
            "If the cap cuts the retention short: about the cap, in bytes, that would hold it",
        ),
        created_at=s.MOMENT,
        host=s.described(s.nullable(s.TEXT), "Null for all but an operator"),
    ),
)
_COPY = s.record(
    target=s.TEXT,
    oldest_at=s.nullable(s.MOMENT),
    newest_at=s.nullable(s.MOMENT),
    newest_point_id=s.nullable(s.COUNT),
    lag_ms=s.described(
        s.nullable(s.NUMBER),
        "How much of the history's end it lacks; null if the policy no longer names it",
    ),
    size=s.BYTES,
    locked_until=s.nullable(s.MOMENT),
    error=s.described(s.nullable(s.TEXT), "Of its last round. Null for all but an operator"),
)
_PROTECTION = s.with_optional(
    _PROTECTION,
    {
        "encrypted": s.since("1.3", s.BOOLEAN, "Whether all its points and copies are"),
        "copy": s.since("1.3", s.nullable(_COPY), "Null if it has none, and is to have none"),
    },
)

ONE = s.record(protection=_PROTECTION)
PAGE = s.page("protections", _PROTECTION)
FILTERS = {
    "name": s.NAME,
    "server_id": s.UUID,
    "policy_id": s.UUID,
    "unhealthy": s.described(
        s.BOOLEAN, "If true, only those that are limited, behind, blocked or unknown"
    ),
}
INDEX = s.paging(s.UUID) | s.ALL_PROJECTS | FILTERS
CREATE = s.record(protection=s.fields({"server_id": s.UUID, "policy_id": s.UUID}, "server_id"))
UPDATE = s.record(protection=s.changes({"policy_id": s.UUID, "suspended": s.BOOLEAN}))
