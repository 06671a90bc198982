from nova_consnap.api.schemas import common as s

STATUSES = [
    "starting",
    "protecting",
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
        size=s.BYTES,
        max_size=s.BYTES,
        created_at=s.MOMENT,
        host=s.described(s.nullable(s.TEXT), "Null for all but an operator"),
    ),
)

ONE = s.record(protection=_PROTECTION)
PAGE = s.page("protections", _PROTECTION)
FILTERS = {
    "name": s.NAME,
    "server_id": s.UUID,
    "policy_id": s.UUID,
    "unhealthy": s.described(s.BOOLEAN, "If true, only those that are behind, blocked or unknown"),
}
INDEX = s.paging(s.UUID) | s.ALL_PROJECTS | FILTERS
CREATE = s.record(protection=s.fields({"server_id": s.UUID, "policy_id": s.UUID}, "server_id"))
UPDATE = s.record(protection=s.changes({"policy_id": s.UUID, "suspended": s.BOOLEAN}))
