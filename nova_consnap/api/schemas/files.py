from consnap_agent.files.paths import MAX_PATH
from nova_consnap.api.schemas import common as s

_TEXT = r"A byte that is no part of a printable character is written as in `\xff`."
_FILE = s.named(
    "File",
    s.record(
        name=s.described(s.TEXT, _TEXT),
        path=s.described(s.TEXT, "Without links"),
        type=s.choice("file", "folder", "link", "special"),
        size=s.nullable(s.BYTES),
        mode=s.described(s.TEXT, "In octal"),
        uid=s.COUNT,
        gid=s.COUNT,
        modified_at=s.nullable(s.MOMENT),
        target=s.described(s.nullable(s.TEXT), "A link's"),
        problem=s.described(s.TEXT, "Why it cannot be read, or nothing"),
    ),
)
_NAME: s.Schema = {"type": "string", "maxLength": MAX_PATH}
_PATH = {"path": s.described(_NAME | {"default": "/"}, f"Links are followed. {_TEXT}")}

INDEX = _PATH | s.paging(_NAME)
PAGE = s.record(
    file=_FILE,
    warnings=s.described(s.array(s.TEXT), "What cannot be read below it"),
    **s.page("files", _FILE)["properties"],
)
DOWNLOAD = _PATH | {"tar": s.described(s.BOOLEAN, "If true, a file too comes in a tar archive")}
RESPONSES = {
    "202": {"description": "The point is being opened; ask again"},
    "414": {"description": "From the web server: the path makes the request's line too long"},
}
_BYTES = {"schema": {"type": "string", "format": "binary"}}
CONTENTS = {
    "200": {
        "description": "A file's bytes, or a tar archive",
        "content": {"application/octet-stream": _BYTES, "application/x-tar": _BYTES},
    }
}
