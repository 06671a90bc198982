"""An emulated TPM for the test guest."""

import contextlib
import signal
import subprocess

from tests.guest.vm import wait_for

# TPM2_PCR_Extend of PCR 16 with a SHA-256 digest, authorised by an empty password
_EXTEND = bytes.fromhex(
    "8002 00000041 00000182 00000010 00000009 40000009 0000000000 00000001 000b"
)
_DIGEST_SIZE = 32


class Swtpm:
    def __init__(self, folder, device="tpm-tis"):
        folder.mkdir()
        socket = folder / "socket"
        command = ["swtpm", "socket", "--tpm2", "--tpmstate", f"dir={folder}"]
        command += ["--ctrl", f"type=unixio,path={socket}", "--log", f"file={folder}/log"]
        self.process = subprocess.Popen(command)
        self.arguments = [
            *("-chardev", f"socket,id=swtpm,path={socket}"),
            *("-tpmdev", "emulator,id=tpm,chardev=swtpm", "-device", f"{device},tpmdev=tpm"),
        ]
        wait_for(socket.exists, "swtpm")

    @contextlib.contextmanager
    def stopped(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()


def extend_command():
    """For the guest's shell: change the TPM's state."""
    escaped = "".join(f"\\x{byte:02x}" for byte in _EXTEND + bytes(_DIGEST_SIZE))
    return f"printf '{escaped}' >/run/extend && dd if=/run/extend of=/dev/tpm0 bs=4096"


def read_state(guest):
    return guest.run("cat /sys/class/tpm/tpm0/pcr-sha256/16")
