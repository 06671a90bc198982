import re
import tempfile
import unittest
from pathlib import Path

from oslo_config import cfg
from oslo_policy import policy

from consnap_agent import conf
from consnap_agent.errors import InvalidValue
from consnap_agent.flush import FlushMode
from consnap_agent.service import conf as agent_conf
from consnap_agent.units import MIB, SECOND
from nova_consnap import conf as cloud_conf
from nova_consnap.api import routes, rules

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

    def test_a_space_from_a_web_page_is_a_space(self):
        self.assertEqual(self.load(TEXT.replace(" ", "\N{NO-BREAK SPACE}")), self.load(TEXT))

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

    def ignored(self, content):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "consnap.conf")
        path.write_text(content)
        return [line.removeprefix(f"{path}: ") for line in conf.ignored([str(path)])]

    def test_a_key_counts_in_any_case_and_with_a_hyphen_or_a_space(self):
        for key in ("Max_Size", "MAX-SIZE", "max size", "--max-size"):
            text = f"[Protection]\nmax_size = 1GB\n{key} = 50GB\n"
            self.assertEqual((self.load(text).max_size, self.ignored(text)), (50 * 10**9, []))
        self.assertRaisesRegex(InvalidValue, "Floor", self.load, "[flush]\nFloor = 2")

    def test_any_other_is_named_with_the_nearest(self):
        for section, key, fault in (
            ("protection", "maxsize", "the nearest known key is max_size, in [protection]"),
            ("protection", "retention", "the nearest known key is retain, in [protection]"),
            ("store", "max_sise", "the nearest known key is max_size, in [protection]"),
            ("store", "max_size", "it belongs in [protection]"),
            ("DEFAULT", "max_size", "it belongs in [protection]"),
            ("protecton", "max_size", "the nearest known section is [protection]"),
        ):
            found = self.ignored(f"[{section}]\n{key} = secret\n")
            self.assertEqual(found, [f"[{section}] {key} is ignored; {fault}"])

    def test_the_other_programs_settings_and_the_samples_draw_no_warning(self):
        samples = sorted((Path(__file__).parents[2] / "etc").glob("consnap*.conf.sample"))
        text = re.sub("^#(?=[a-z_]+ =)", "", "".join(p.read_text() for p in samples), flags=re.M)
        self.assertEqual(self.ignored(re.sub("(?m) =.*", " =", text)), [])


class ServiceConfTest(unittest.TestCase):
    def read(self, module, content):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "consnap.conf")
        path.write_bytes(content)
        parsed = cloud_conf.create() if module is cloud_conf else cfg.ConfigOpts()
        module.parse(parsed, ["--config-file", str(path)])
        self.ignored = [line.removeprefix(f"{path}: ") for line in module.ignored(parsed)]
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

    def test_a_misspelt_key_is_honoured_or_named(self):
        text = b"[API]\nBind-Port = 1\nwokers = 9\n[target_far]\nurl = /a\n[database]\nany = 1\n"
        self.assertEqual(self.read(cloud_conf, text)["api"]["bind_port"], 1)
        self.assertEqual(
            self.ignored,
            [
                "[API] wokers is ignored; the nearest known key is workers, in [api]",
                "[target_far] is ignored; add far to [copies] targets",
            ],
        )
        text = b"[DEFAULT]\nhost = a\ndebug = true\n[agent]\nStore_Root = /b\nio_limit = 1MB\n"
        self.assertEqual(self.read(agent_conf, text)["agent"]["store_root"], "/b")
        self.assertEqual(self.ignored, ["[DEFAULT] host is ignored; it belongs in [agent]"])

    def test_a_comment_that_has_become_part_of_a_path_is_told_of(self):
        self.read(agent_conf, b"[agent]\nstore_root = /srv/pool  # the new disk\n")
        self.assertRegex(*self.ignored, "store_root has a comment as part of its value")

    def test_a_misspelt_rule_of_the_policy_is_named(self):
        path = Path(self.enterContext(tempfile.TemporaryDirectory()), "policy.yaml")
        path.write_text('"consnap:restore:create": "!"\nown: role:a\nadmin: rule:own\n')
        enforcer = policy.Enforcer(cloud_conf.parse(cloud_conf.create(), [], []), str(path))
        enforcer.register_defaults(routes.list_rules())
        enforcer.load_rules()
        (warning,) = rules.unknown(enforcer)
        self.assertRegex(
            warning, "'consnap:restore:create' is ignored; .*'consnap:restores:create'"
        )

    def test_another_encoding_is_refused_with_the_remedy(self):
        for module in (agent_conf, cloud_conf):
            for encoding, byte in (("utf-16", "0xff"), ("cp1252", "0xeb")):
                with self.assertRaisesRegex(InvalidValue, f"byte {byte}, .* or as UTF-8"):
                    self.read(module, "# Zoë\n".encode(encoding))

    def test_a_wrong_value_stops_the_start(self):
        for name, value in (("bind_host", ""), ("workers", "3  # for now")):
            with self.assertRaisesRegex(cfg.ConfigFileValueError, name):
                self.read(cloud_conf, f"[api]\n{name} = {value}".encode())
