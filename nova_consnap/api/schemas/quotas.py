from nova_consnap.api.schemas import common as s

LIMITS = {
    "protections": {"type": "integer", "minimum": -1, "maximum": 10**9},
    "bytes": s.described(
        {"type": "integer", "minimum": -1, "maximum": 2**53},
        "For what the project's histories store, and for the sum of their size caps",
    ),
    "min_interval_ms": {"type": "integer", "minimum": 10, "maximum": 86_400_000},
}
_USAGE = s.record(
    protections=s.COUNT,
    bytes=s.described({"type": "integer"}, "Each protection's cap, or its size if that is more"),
    stored_bytes=s.BYTES,
)
_QUOTA = s.named("Quota", s.record(project_id=s.TEXT, **LIMITS, usage=_USAGE))

ONE = s.record(quota=_QUOTA)
PAGE = s.page("quotas", _QUOTA)
INDEX = s.paging(s.PATH_PARAMETERS["project_id"])
UPDATE = s.record(quota=s.changes(LIMITS))
