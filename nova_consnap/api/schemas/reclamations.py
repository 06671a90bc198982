from nova_consnap.api.schemas import common as s

_RECLAMATION = s.named(
    "Reclamation",
    s.record(
        store=s.TEXT,
        protection_id=s.UUID,
        name=s.described(s.TEXT, "The server's"),
        project_id=s.TEXT,
        pool_id=s.UUID,
        state=s.choice("running", "waiting"),
        host=s.described(s.nullable(s.TEXT), "Where it is running"),
        size=s.BYTES,
        max_size=s.BYTES,
        reclaimed_at=s.described(s.nullable(s.MOMENT), "Null if it is to be deleted"),
        error=s.described(s.TEXT, "Why the last one failed, if it did"),
    ),
)

PAGE = s.page("reclamations", _RECLAMATION)
INDEX = {"limit": s.LIMIT}
