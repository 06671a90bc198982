"""Secrets in a guest that do not compress, so that a clear store has them byte for byte."""

_PIECE = 8


def plant(guest, disk="vda"):
    """Return pieces of one in RAM and of one on the disk. Each is too long to occur by chance."""
    pieces = []
    for name in ("ram", "disk"):
        guest.run(f"dd if=/dev/urandom of=/tmp/{name}-secret bs=64K count=2")
        for offset in (0, 4099, 70001):
            dump = f"dd if=/tmp/{name}-secret bs=1 skip={offset} count={_PIECE} 2>/dev/null"
            pieces.append(bytes.fromhex(guest.run(f"{dump} | od -An -tx1")))
    guest.run(f"dd if=/tmp/disk-secret of=/dev/{disk} bs=1M seek=6 conv=fsync; rm /tmp/disk-secret")
    assert all(len(piece) == _PIECE for piece in pieces)
    return pieces


def found(pieces, contents):
    return {piece for data in contents for piece in pieces if piece in data}


def files_below(*folders):
    for folder in folders:
        for path in folder.rglob("*"):
            try:
                yield path.read_bytes()
            except (FileNotFoundError, IsADirectoryError):
                continue
