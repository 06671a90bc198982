"""A running machine with no software, so that a test can be the driver of its devices."""


class BareMachine:
    def __init__(self, new_vm, folder, extra=(), **options):
        (folder / "halt").write_bytes(b"\xf4" * 2**16)
        qtest = ["-qtest", f"unix:{folder}/vm/qtest,server=on,wait=off", "-qtest-log", "/dev/null"]
        self.vm = new_vm(memory="16M", extra=[*extra, *qtest], **options)
        self.vm.boot_arguments = lambda: ["-bios", str(folder / "halt")]
        self.vm.launch().qmp("cont")
        self._bus = self.vm.connect("qtest")

    def do(self, *words):
        """A command of QEMU's test protocol."""
        self._bus.sendall(" ".join(map(str, words)).encode() + b"\n")
        status, *value = self._bus.recv(64).split()
        assert status == b"OK"
        return value and int(value[0], 0)

    def store(self, address, data):
        self.do("write", address, len(data), "0x" + data.hex())

    def enable(self, slot, function, place):
        """Put a PCI device's fifth region there, and let the device reach the memory."""
        for offset, value in ((0x20, place), (0x04, 7)):
            self.do("outl", 0xCF8, 0x80000000 | slot << 11 | function << 8 | offset)
            self.do("outl", 0xCFC, value)
