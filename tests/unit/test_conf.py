import tempfile
import unittest
from pathlib import Path

from consnap_agent import conf
from consnap_agent.errors import InvalidValue
from consnap_agent.flush import FlushMode
from consnap_agent.units import MIB, SECOND

TEXT = "[protection]\ninterval = 2 s\n[flush]\nio_limit = 60MB/s\n"


class ConfTest(unittest.TestCase):
    def load(self, content, **overrides):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "consnap.conf")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return conf.load([str(path)], **overrides)

    def test_defaults(self):
        settings = self.load("")
        self.assertEqual((settings.flush_mode, settings.copy_ahead), (FlushMode.OFF, 64 * MIB))

    def test_the_command_line_overrides_the_file(self):
        settings = self.load(TEXT, io_limit="1MB", interval=None)
        self.assertEqual(
            (settings.interval, settings.io_limit, settings.flush_mode),
            (2 * SECOND, 10**6, FlushMode.ADAPTIVE),
        )

    def test_any_editor_s_encoding_is_read(self):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252"):
            with self.subTest(encoding):
                self.assertEqual(self.load(f"# Zoë\n{TEXT}".encode(encoding)), self.load(TEXT))

    def test_a_setting_that_is_left_empty_has_its_default(self):
        groups = (
            f"[{group}]\n" + "".join(f"{option.name} =\n" for option in options)
            for group, options in conf.list_opts()
        )
        self.assertEqual(self.load("".join(groups)), self.load(""))

    def test_errors_name_the_setting(self):
        for content, cause in {
            "[protection]\ninterval = soon": "interval: 'soon' is not a duration",
            "[engine]\nstaging = 8MiB\ncopy_ahead = 5MiB": "copy ahead: '5MiB' is out of range",
            "[flush]\nflush_mode = fixed": "fixed needs an allowance",
            "[flush]\nflush_mode = eager": "choose from: adaptive, fixed, off",
            "[flush]\nfloor = 2": "floor",
            "interval": "cannot use the configuration: .*/consnap.conf:1",
        }.items():
            with self.subTest(content), self.assertRaisesRegex(InvalidValue, cause):
                self.load(content)
