"""Which data path this process runs."""

import functools
import os

from consnap_agent.datapath.base import DataPath
from consnap_agent.datapath.native import NativePath
from consnap_agent.errors import ConSnapError, InvalidValue

VARIABLE = "CONSNAP_DATA_PATH"


def wanted() -> str:
    name = os.environ.get(VARIABLE, "").strip().lower()
    if name not in ("", "native", "python"):
        raise InvalidValue(f"{VARIABLE}: {name!r} is unknown; choose native or python, or unset it")
    return name


def native() -> NativePath:
    try:
        return NativePath()
    except OSError as error:
        raise ConSnapError(
            f"the native data path is missing, for {error}; install a C compiler, libzstd, liblz4, "
            "libxxhash and OpenSSL 3, and then ConSnap again from its source"
        ) from None


@functools.cache
def chosen() -> DataPath:
    if wanted() != "python":
        try:
            return native()
        except ConSnapError:
            if wanted():
                raise
    # Its libraries take a while to import.
    from consnap_agent.datapath.python import PythonPath

    return PythonPath()
