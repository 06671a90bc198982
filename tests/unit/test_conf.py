import tempfile
import unittest
from pathlib import Path

from oslo_config import cfg

from consnap_agent import conf
from consnap_agent.errors import InvalidValue
from consnap_agent.flush import FlushMode
from consnap_agent.service import conf as agent_conf
from consnap_agent.units import MIB, SECOND
from nova_consnap import conf as cloud_conf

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


class ServiceConfTest(unittest.TestCase):
    def read(self, module, content):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "consnap.conf")
        path.write_bytes(content)
        parsed = cloud_conf.create() if module is cloud_conf else cfg.ConfigOpts()
        module.parse(parsed, ["--config-file", str(path)])
        return {group: dict(parsed[group]) for group, _ in module.list_opts()}

    def test_a_setting_that_is_left_empty_has_its_default(self):
        for module in (agent_conf, cloud_conf):
            text = "".join(
                f"[{group}]\n{option.name} =\n"
                for group, options in module.list_opts()
                for option in options
                if not isinstance(option, cfg.HostAddressOpt)
            )
            self.assertEqual(self.read(module, text.encode()), self.read(module, b""))
        self.assertEqual(self.read(cloud_conf, b"[quota]\nbytes = 0")["quota"]["bytes"], 0)

    def test_another_encoding_is_refused_with_the_remedy(self):
        for module in (agent_conf, cloud_conf):
            for encoding, byte in (("utf-16", "0xff"), ("cp1252", "0xeb")):
                with self.assertRaisesRegex(InvalidValue, f"byte {byte}, .* or as UTF-8"):
                    self.read(module, "# Zoë\n".encode(encoding))

    def test_a_wrong_value_stops_the_start(self):
        for name, value in (("bind_host", ""), ("workers", "3  # for now")):
            with self.assertRaisesRegex(cfg.ConfigFileValueError, name):
                self.read(cloud_conf, f"[api]\n{name} = {value}".encode())
