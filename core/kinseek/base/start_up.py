"""These shortcuts change how the whole process imports, so the commands take them and the library never does."""

import contextlib
from collections.abc import Iterator

from kinseek.base.generated_code import caching_generated_code
from kinseek.base.import_cache import caching_modules
from kinseek.base.numpy_typing import deferring_numpy_typing


@contextlib.contextmanager
def importing_quickly() -> Iterator[None]:
    with caching_modules(), caching_generated_code(), deferring_numpy_typing():
        yield
