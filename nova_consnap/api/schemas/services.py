from nova_consnap.api.schemas import common as s

_SERVICE = s.named(
    "Service",
    s.record(
        host=s.TEXT,
        state=s.choice("up", "down"),
        seen_at=s.MOMENT,
        version=s.TEXT,
        abilities=s.fields(
            {
                "engine": s.described(s.TEXT, "As configured; `auto` chooses for each server"),
                "libvirt": s.BOOLEAN,
                "userfaultfd": s.BOOLEAN,
                "driver": s.described(s.BOOLEAN, "Whether Nova has ConSnap's driver, in order"),
                "transfer": s.described(s.BOOLEAN, "Whether it sends and fetches points"),
                "files": s.described(s.BOOLEAN, "Whether it can read a point's files"),
                "encryption": s.described(s.BOOLEAN, "Whether it can keep keys"),
                "copies": s.described(s.BOOLEAN, "Whether it makes and reads copies"),
            },
            *("engine", "libvirt", "userfaultfd"),
        ),
        pool_id=s.described(s.UUID, "The same for hosts that share their stores"),
        capacity=s.BYTES,
        free=s.BYTES,
        protections=s.COUNT,
        reclamations=s.COUNT,
    ),
)

PAGE = s.page("services", _SERVICE)
INDEX = s.paging(s.PATH_PARAMETERS["host"])
