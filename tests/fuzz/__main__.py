"""Usage: python -m tests.fuzz fill|frames|migration|stream|text|store [LIBFUZZER-FLAG...]"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["consnap_agent"]):
    from tests.fuzz import frames
    from tests.fuzz.targets import TARGETS

if sys.argv[1] == "frames":
    frames.restart_under_sanitizers()
target, seeds = TARGETS[sys.argv[1]]
# libFuzzer ends the process itself, so the corpus lies where the caller can clear it away.
corpus = Path(tempfile.mkdtemp(prefix="consnap-fuzz-"))
for number, seed in enumerate(seeds() if callable(seeds) else seeds):
    (corpus / str(number)).write_bytes(seed)

caps = ["-rss_limit_mb=1024", "-timeout=10", f"-artifact_prefix={corpus}/"]
atheris.Setup([sys.argv[0], *caps, *sys.argv[2:], str(corpus)], target)
atheris.Fuzz()
