"""What two versions of a text have in common at their ends."""

from bisect import bisect_left


def common_start(one: bytes, other: bytes) -> int:
    """Return how many bytes the two share at their start. Bisection leaves the comparing to C."""
    sizes = range(1, min(len(one), len(other)) + 1)
    return bisect_left(sizes, True, key=lambda size: one[:size] != other[:size])


def common_lines(old: bytes, new: bytes) -> tuple[int, int]:
    """Return the sizes of the whole lines that the two share at their start, and at their end."""
    start = old.rfind(b"\n", 0, common_start(old, new)) + 1
    old, new = b"\n" + old[start:], b"\n" + new[start:]
    shared = old[len(old) - common_start(old[::-1], new[::-1]) :]
    return start, len(shared.partition(b"\n")[2])
