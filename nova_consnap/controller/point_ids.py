"""A point's id in the API: its id in its store, after the store's number."""

# Three centuries at a hundred points a second
_PER_STORE = 10**12


def join(store_number: int, point: int) -> int:
    return store_number * _PER_STORE + point


def split(point_id: int) -> tuple[int, int]:
    return divmod(point_id, _PER_STORE)
