from consnap_agent.store.pins import MAX_NAME
from nova_consnap.api.schemas import common as s

DEFAULT_BUCKETS = 100
_POINT = s.named(
    "Point",
    s.record(
        id=s.described(s.COUNT, "Rises with time"),
        parent_id=s.nullable(s.COUNT),
        taken_at=s.MOMENT,
        kind=s.described(
            s.choice("timed", "safety", "rewind"),
            "The last two stand just before and after a restore",
        ),
        pause_ms=s.NUMBER,
        changed_bytes=s.BYTES,
        stored_bytes=s.BYTES,
        pinned=s.BOOLEAN,
        name=s.TEXT,
    ),
)
_WAY = s.record(
    possible=s.described(s.nullable(s.BOOLEAN), "Null if a service does not answer"),
    reason=s.described(s.TEXT, "Why not, and the remedy"),
)
_DISK = s.record(name=s.TEXT, size=s.BYTES, volume_id=s.nullable(s.TEXT))
_RESTORABLE = s.record(in_place=_WAY, new_server=_WAY, new_volume=_WAY, disks=s.array(_DISK))
_POINT = s.with_optional(
    _POINT, {"restorable": s.described(_RESTORABLE, "As things stand now. Since 1.1")}
)
_COPIED = "Whether a copy has it; null if that does not answer"
_POINT = s.with_optional(_POINT, {"copied": s.since("1.3", s.nullable(s.BOOLEAN), _COPIED)})
_RANGE = {"since": s.TYPED_TIME, "until": s.TYPED_TIME}
_PIN = {
    "pinned": s.BOOLEAN,
    "name": s.described({"type": "string", "maxLength": MAX_NAME}, "Giving one pins the point"),
}

ONE = s.record(point=_POINT)
PAGE = s.page("points", _POINT)
INDEX = s.paging(s.COUNT) | _RANGE | {"pinned": s.described(s.BOOLEAN, "If true, only those")}
INDEX |= {"restorable": s.described(s.BOOLEAN, "If true, each has that field. Since 1.1")}
SHOW = {"restorable": s.described(s.BOOLEAN, "If false, that field is left out. Since 1.1")}
CREATE = s.record(point=s.fields(_PIN))
UPDATE = s.record(point=s.changes(_PIN))

ZOOM = _RANGE | {
    "buckets": {"type": "integer", "minimum": 1, "maximum": 2000, "default": DEFAULT_BUCKETS}
}
_BUCKET = s.record(
    start=s.MOMENT, points=s.COUNT, changed_bytes=s.BYTES, last_point_id=s.nullable(s.COUNT)
)
_BUCKET = s.with_optional(_BUCKET, {"copied": s.since("1.3", s.COUNT, "Of its points")})
TIMELINE = s.record(
    timeline=s.record(
        since=s.MOMENT,
        until=s.MOMENT,
        bucket_ms=s.COUNT,
        buckets=s.array(_BUCKET),
        gaps=s.array(s.record(start=s.MOMENT, end=s.MOMENT)),
        pins=s.array(_POINT),
        rewinds=s.described(s.array(_POINT), "Each begins a branch from its parent"),
    )
)
