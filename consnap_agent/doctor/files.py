"""Whether this host can read a point's single files."""

from consnap_agent.doctor.findings import Concern
from consnap_agent.errors import ConSnapError
from consnap_agent.files import appliance


def check() -> str:
    try:
        appliance.check_host()
    except ConSnapError as error:
        raise Concern(str(error)) from None
    return "libguestfs and nbdkit are installed"
