"""A command takes the code of its modules from one file in the cache, if their sources have not changed.

Finding and opening a file for each of some 300 modules takes a tenth of a small search, and more on a network disk.
"""

import contextlib
import marshal
import os
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from itertools import accumulate, pairwise
from types import CodeType

from kinseek.base.cache import map_entry, takes_shortcuts, writable_folder, write_entry

_ENTRY = "modules"
_PACKAGES = ("kinseek", "numpy.", "click.", "pluggy.")
_Module = tuple[str, tuple[int, int, int], str, int]
"""These are a module's source file, that file's state, the path of its usual bytecode, and the size of its code."""


def _state(path: str) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)  # noqa: PTH116  (Path would take most of the time.)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size


class _Loader(SourceFileLoader):
    code: bytes | memoryview

    def get_code(self, fullname: str) -> CodeType:
        return marshal.loads(self.code)


class _Finder:
    def __init__(self, modules: dict[str, tuple[_Module, bytes | memoryview]]) -> None:
        self._modules = modules

    def find_spec(self, name: str, folders: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        """Return a submodule's spec if its source is still the same, and in the first folder of its package."""
        if not folders or name not in self._modules:
            return None
        (path, state, bytecode_path, _), code = self._modules[name]
        stem = f"{next(iter(folders))}/{name.rpartition('.')[2]}"
        if path not in (f"{stem}.py", f"{stem}/__init__.py") or _state(path) != state:
            return None
        spec = ModuleSpec(name, loader := _Loader(name, path), origin=path)
        loader.code, spec.has_location, spec.cached = code, True, bytecode_path
        spec.submodule_search_locations = None if path == f"{stem}.py" else [stem]
        return spec


def _imported_otherwise(already: set[str]) -> Iterator[tuple[str, tuple[_Module, bytes]]]:
    for name in sys.modules.keys() - already:
        spec = getattr(sys.modules[name], "__spec__", None) if name.startswith(_PACKAGES) and "." in name else None
        if spec and type(spec.loader) is SourceFileLoader and (state := _state(spec.origin)):
            with contextlib.suppress(ImportError, OSError, SyntaxError):
                code = marshal.dumps(spec.loader.get_code(spec.name))
                yield name, ((spec.origin, state, spec.cached, len(code)), code)


def _unpacked(entry: memoryview) -> dict[str, tuple[_Module, bytes | memoryview]]:
    """Split an entry, which has the modules' descriptions at its start, and their code at its end."""
    described: dict[str, _Module] = marshal.loads(entry)
    sizes = [size for *_, size in described.values()]
    codes = (entry[start:stop] for start, stop in pairwise(accumulate(sizes, initial=len(entry) - sum(sizes))))
    return {name: (each, code) for (name, each), code in zip(described.items(), codes, strict=True)}


@contextlib.contextmanager
def caching_modules() -> Iterator[None]:
    if not takes_shortcuts():
        yield
        return
    identity = repr((sys.version, sys.flags.optimize, sys.prefix, __file__)).encode()
    modules = _unpacked(stored) if (stored := map_entry(_ENTRY, identity)) else {}
    finder, already = _Finder(modules), set(sys.modules)
    sys.meta_path.insert(sys.meta_path.index(PathFinder), finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        if writable_folder() and (new := dict(_imported_otherwise(already))):
            modules.update(new)
            described = marshal.dumps({name: each for name, (each, _) in modules.items()})
            write_entry(_ENTRY, identity, b"".join([described, *(code for _, code in modules.values())]))
