"""These functions tune glibc's allocator for the whole process. With another C library they do nothing."""

import contextlib

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_REUSED = 32 << 20
"""glibc takes no higher threshold."""


def _set(parameter: int, value: int) -> None:
    import ctypes

    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).mallopt(parameter, value)


def reuse_freed_arrays(largest: int) -> None:
    """Keep freed arrays up to this size for later ones, and give larger ones back to the system."""
    _set(_M_MMAP_THRESHOLD, largest)
    _set(_M_TRIM_THRESHOLD, 2 * largest)


def share_freed_memory() -> None:
    """Let all threads allocate from one heap, which they mostly do under the GIL anyway.

    Otherwise each thread keeps as much as the largest batch that it has run. Memory that is used again also needs no
    page faults, which make threads wait for each other.
    """
    _set(_M_ARENA_MAX, 1)
    _set(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
    _set(_M_TRIM_THRESHOLD, 8 * _LARGEST_REUSED)
