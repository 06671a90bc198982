"""Running a test on one data path or the other."""

import contextlib
import os
from unittest import mock

from consnap_agent.datapath import choice


@contextlib.contextmanager
def using_data_path(name):
    choice.chosen.cache_clear()
    try:
        with mock.patch.dict(os.environ, {choice.VARIABLE: name}):
            assert choice.chosen().name == name
            yield
    finally:
        choice.chosen.cache_clear()
