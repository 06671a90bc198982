from nova_consnap.api.schemas import common as s
from nova_consnap.api.schemas import targets

_INTERVAL = s.described(s.TYPED | {"examples": ["100ms"]}, "Between points, from 10ms to 1d")
_RETENTION = s.described(
    s.TYPED | {"examples": ["all:10m,1s:1h,1m:1d"]}, "Tiers of granularity and age"
)
_SIZE = {"type": ["integer", "string"], "maxLength": 200, "examples": ["60MB"]}
_COPY_TARGET = {
    "copy_target": s.since("1.3", s.nullable(targets.NAME), "Where points are copied to")
}
_SETTINGS = _COPY_TARGET | {
    "name": s.NAME,
    "interval": _INTERVAL,
    "retention": _RETENTION,
    "max_size": s.described(
        _SIZE, "The cap on each history, from 1MB; it counts towards the quota"
    ),
    "io_limit": s.described(
        _SIZE | {"type": ["integer", "string", "null"]},
        "Bytes a second for a server's disk I/O and its protection together, from 100kB",
    ),
}
_POLICY = s.named(
    "Policy",
    s.record(
        id=s.UUID,
        name=s.TEXT,
        project_id=s.nullable(s.TEXT),
        is_public=s.BOOLEAN,
        interval=s.TEXT,
        interval_ms=s.NUMBER,
        retention=s.TEXT,
        io_limit=s.nullable(s.BYTES),
        max_size=s.BYTES,
    ),
)
_POLICY = s.with_optional(_POLICY, _COPY_TARGET)

ONE = s.record(policy=_POLICY)
PAGE = s.page("policies", _POLICY)
INDEX = s.paging(s.UUID) | s.ALL_PROJECTS | {"name": s.NAME}
CREATE = s.record(
    policy=s.fields(_SETTINGS | {"is_public": s.BOOLEAN}, "name", "interval", "retention")
)
UPDATE = s.record(policy=s.changes(_SETTINGS))

PREVIEW_REQUEST = s.record(preview=s.record(interval=_INTERVAL, retention=_RETENTION))
_TIER = s.record(
    tier=s.TEXT,
    spacing_ms=s.described(s.NUMBER, "The time between the points that it keeps"),
    from_age_ms=s.NUMBER,
    to_age_ms=s.described(s.nullable(s.NUMBER), "Null for ever"),
    points=s.described(s.nullable(s.COUNT), "About how many it keeps of those ages"),
)
PREVIEW = s.record(
    preview=s.record(retention=s.TEXT, tiers=s.array(_TIER), points=s.nullable(s.COUNT))
)
