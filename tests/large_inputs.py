"""Make small files that unpack to large ones, and measure the memory that reading them takes."""

import gzip
import tracemalloc

import kinseek

MB = 1 << 20


def expanding(start, filler, end=b"", megabytes=200):
    """A small gzip file. The filler's length should divide a megabyte where the size matters."""
    return gzip.compress(start) + gzip.compress(filler * (MB // len(filler))) * megabytes + gzip.compress(end)


def outcome_and_peak(function):
    """The function's value or its `InputError`, and its peak memory in MB."""
    tracemalloc.start()
    try:
        outcome = function()
    except kinseek.InputError as error:
        outcome = error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return outcome, peak / MB
