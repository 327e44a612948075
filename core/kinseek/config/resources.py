"""A job computes with a backend, a memory budget and a pool of threads."""

from typing import NamedTuple

from kinseek.base.memory import MemoryBudget
from kinseek.base.system import usable_cores
from kinseek.config.choosing import choose_backend
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Backend, Workers


class Resources(NamedTuple):
    """These are the means of one process. Close `workers` when the job is done."""

    backend: Backend
    memory: MemoryBudget
    workers: Workers


def acquire_resources(settings: SearchSettings) -> Resources:
    """Choose the backend, and start as many of the requested threads as the memory limit allows."""
    backend, memory = choose_backend(settings), MemoryBudget(settings.split_memory_limit)
    return Resources(backend, memory, Workers(memory.threads(settings.threads or usable_cores())))
