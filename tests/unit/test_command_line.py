import contextlib
import io
import signal
import unittest

from consnap_agent.cli.main import main


class CommandLineTest(unittest.TestCase):
    def run_main(self, *arguments):
        self.addCleanup(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        output, errors = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            try:
                status = main(arguments)
            except SystemExit as ending:
                status = ending.code or 0
        return status, output.getvalue(), errors.getvalue()

    def test_help(self):
        for arguments, text in (
            ([], "rewind "),
            (["--help"], "rewind "),
            (["protect", "--help"], "--interval"),
            (["help", "reclaim"], "--dry-run"),
        ):
            with self.subTest(arguments):
                status, output, _ = self.run_main(*arguments)
                self.assertEqual(status, 0)
                self.assertIn(text, output)

    def test_a_wrong_command_line_gets_one_line(self):
        protect = ["protect", "--store", "/nonexistent/store"]
        for arguments, cause in (
            (["portect"], "there is no command 'portect'"),
            (protect, "--qmp --domain is required"),
            ([*protect, "--qmp", "q", "--count", "0"], "not a whole number"),
            ([*protect, "--qmp", "q", "--count", "1", "--duration", "1s"], "not allowed with"),
            ([*protect, "--qmp", "q", "--io-limit", "60"], "io limit: '60' is not a size"),
            (["points", "--store", ""], "it is empty"),
        ):
            with self.subTest(arguments):
                status, output, errors = self.run_main(*arguments)
                self.assertEqual((status, output, errors.count("\n")), (2, "", 1))
                self.assertIn(cause, errors)
