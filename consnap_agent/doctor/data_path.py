"""Which data path the agent and the commands run."""

from consnap_agent.datapath import choice
from consnap_agent.doctor.findings import Concern
from consnap_agent.errors import ConSnapError

_SLOW = "Python, which takes several times the CPU"


def check() -> str:
    wanted = choice.wanted()
    if wanted == "python":
        raise Concern(f"{_SLOW}; unset {choice.VARIABLE} for the native one")
    try:
        return f"native, on up to {choice.native().threads} threads"
    except ConSnapError as error:
        if wanted:
            raise
        raise Concern(f"{_SLOW}: {error}") from None
