from nova_consnap.api.schemas import common as s

_RESTORE = s.named(
    "Restore",
    s.record(
        id=s.UUID,
        project_id=s.TEXT,
        protection_id=s.UUID,
        name=s.described(s.TEXT, "The protected server's"),
        point_id=s.COUNT,
        point_taken_at=s.MOMENT,
        in_place=s.BOOLEAN,
        server_id=s.nullable(s.UUID),
        status=s.choice("running", "succeeded", "failed"),
        phase=s.choice(
            *("queued", "checking", "rewinding", "restarting", "loading", "filling"),
            *("finishing", "done", "failed"),
        ),
        progress=s.described(s.COUNT, "In per cent, by phase"),
        method=s.nullable(s.choice("rewind", "cold")),
        reason=s.described(s.TEXT, "Why it failed, or the security groups of a new server"),
        disks=s.described(
            s.nullable(s.choice("unchanged", "restored", "mixed")),
            "What the server's disks hold: what they held before, the point, or some of each. "
            "Null while that is not known",
        ),
        undo_point_id=s.nullable(s.COUNT),
        undoes=s.described(s.nullable(s.UUID), "The restore that this one undoes"),
        created_at=s.MOMENT,
        finished_at=s.nullable(s.MOMENT),
    ),
)
_LATER = {
    "disk": s.since("1.1", s.nullable(s.TEXT), "The one disk that it restores"),
    "volume_id": s.since("1.1", s.nullable(s.UUID), "That disk's new volume"),
    "instant": s.since("1.2", s.BOOLEAN, "Whether that was asked for"),
    "loaded": s.since(
        "1.2",
        s.nullable(s.COUNT),
        "In per cent, from the moment that the guest of an instant restore runs. It stays null "
        "if the host could only restore the plain way",
    ),
    "from_copy": s.since("1.3", s.BOOLEAN, "Whether the point is read there"),
    "undone_by": s.since("1.4", s.nullable(s.UUID), "Its undo, unless that has failed"),
    "user_id": s.since("1.4", s.nullable(s.TEXT), "Who asked for it, if that is known"),
    "user_name": s.since("1.4", s.nullable(s.TEXT), "That user's name at the time"),
    "new_name": s.since("1.4", s.nullable(s.TEXT), "That of its new server or volume"),
}
_RESTORE = s.with_optional(_RESTORE, _LATER)
_GROUPS = s.array(s.UUID, maxItems=100)
_NETWORK = s.fields(
    {
        "uuid": s.UUID,
        "port": s.UUID,
        "fixed_ip": {"type": "string", "maxLength": 45},
        "security_groups": s.described(_GROUPS, "For this new port alone"),
    }
) | {
    "oneOf": [{"required": ["uuid"]}, {"required": ["port"]}],
    "title": "either a network's uuid or a port",
}
_NEW_SERVER = s.fields(
    {
        "name": s.NAME,
        "flavor_id": s.described(s.NAME, "By default the point's; another must have its sizes"),
        "image_id": s.described(s.UUID, "By default the point's, which may be gone"),
        "volume_type": s.described(
            s.NAME, "A name or an id, for all new volumes; by default each old one's. Since 1.1"
        ),
        "networks": s.described(
            s.array(_NETWORK, maxItems=32),
            "One for each port of the point; by default new ports on the same networks",
        ),
        "security_groups": s.described(
            _GROUPS,
            "For each new port. By default it gets those that the old port has now, and none if "
            "that is gone",
        ),
    },
    "name",
)
_NEW_VOLUME = s.fields(
    {
        "name": s.NAME,
        "disk": s.described(s.NAME, "Its name in the point, such as vdb, or its volume's id"),
        "volume_type": s.described(s.NAME, "A name or an id; by default the old volume's"),
    },
    *("name", "disk"),
)
_REQUEST = s.fields(
    {
        "protection_id": s.UUID,
        "point_id": s.COUNT,
        "at": s.TYPED_TIME,
        "new_server": s.described(_NEW_SERVER, "Without it, the server is restored in place"),
        "new_volume": s.described(_NEW_VOLUME, "Restores one disk, and no server. Since 1.1"),
        "instant": s.described(
            s.BOOLEAN, "The guest runs at once, and its RAM and disks follow. Since 1.2"
        ),
    },
    "protection_id",
) | {"oneOf": [{"required": ["point_id"]}, {"required": ["at"]}], "title": "either point_id or at"}

ONE = s.record(restore=_RESTORE)
PAGE = s.page("restores", _RESTORE)
FILTERS = {"protection_id": s.UUID, "server_id": s.UUID}
INDEX = s.paging(s.UUID) | s.ALL_PROJECTS | FILTERS
CREATE = s.record(restore=_REQUEST)
