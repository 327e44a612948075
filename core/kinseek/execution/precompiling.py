"""On a new machine, helper processes compile the backend's kernels while the job compiles its others."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator

import numpy as np

from kinseek.base.cache import read_entry, writable_folder, write_entry
from kinseek.config.choosing import instance_of
from kinseek.config.resources import Resources
from kinseek.io.helper_processes import start_python
from kinseek.jit.dispatch import toolchain
from kinseek.plugin import MAX_LETTERS, Backend, GapCosts, Pairs, Profiles, Segments, Track, Workers

_STEPS = 3
_LEAST_MEMORY = 1 << 31
"""A helper takes about 300 MB, which a lower memory limit might not have to spare."""
_TARGETS, _LENGTH = 256, 100


@contextlib.contextmanager
def compiling_ahead(resources: Resources) -> Iterator[None]:
    """Run the helpers during the `with` block, if there are threads to spare and they have never run for this cache."""
    count = min(_STEPS, resources.workers.threads - 1)
    is_useful = count and resources.backend.name == "cpu" and resources.memory.limit >= _LEAST_MEMORY
    if not (is_useful and writable_folder()) or read_entry("precompiled", toolchain().encode()):
        yield
        return
    write_entry("precompiled", toolchain().encode(), b"started")
    started = [start_python(f"from {__name__} import run_helper; run_helper({number})") for number in range(count)]
    try:
        yield
    finally:
        for process in filter(None, started):
            process.kill()
            process.communicate()


def run_helper(first_step: int) -> None:
    """Call each kernel as a search of one track would. A kernel that another process is compiling is waited for."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # The job itself reports any fault.
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()  # It ends with its parent.
    tracks, gaps = [Track("letters", "AX", np.eye(2))], GapCosts(11, 1)
    targets = Segments((np.zeros(_TARGETS * _LENGTH, np.uint8),), np.arange(_TARGETS + 1) * _LENGTH)
    profiles = Profiles(np.full((_LENGTH, 1, MAX_LETTERS), 4, np.int8), targets.slice(0, 1))
    kernels, bonuses = instance_of(Backend, "cpu").load(targets, tracks, Workers(1)), np.zeros(_TARGETS, np.uint16)
    steps: list[Callable[[], object]] = [
        lambda: kernels.align(profiles, Pairs.all(1, 1), gaps, np.zeros(1, np.int64)),
        lambda: kernels.top_gapless(profiles, bonuses=bonuses, keep=1, min_score=1, masked=True),
        lambda: kernels.score(profiles, Pairs.all(1, _TARGETS), gaps),
    ]
    for step in steps[first_step:] + steps[:first_step]:
        step()
