"""QEMU's own file formats."""


def require(condition: object, what: str) -> None:
    """For checking what QEMU has written or sent."""
    if not condition:
        raise ValueError(what)
