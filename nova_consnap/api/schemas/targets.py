from nova_consnap.api.schemas import common as s

NAME: s.Schema = {"type": "string", "maxLength": 64}
_TARGET = s.named(
    "Target",
    s.record(
        name=s.TEXT,
        description=s.TEXT,
        retention=s.described(s.TEXT, "Which points a copy there keeps"),
        lock_ms=s.described(s.nullable(s.NUMBER), "For so long, nobody can delete a copied point"),
        url=s.described(s.nullable(s.TEXT), "Null for all but an operator"),
    ),
)

PAGE = s.page("targets", _TARGET)
INDEX = s.paging(NAME)
