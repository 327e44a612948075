"""Find the entry points of installed packages. Importing `importlib.metadata` would take a tenth of a small search."""

import importlib
import os
import re
import sys
from collections.abc import Iterator
from functools import reduce
from importlib.machinery import PathFinder
from typing import Any, NamedTuple

from kinseek.base.cache import takes_shortcuts


class EntryPoint(NamedTuple):
    package: str
    name: str
    value: str

    def load(self) -> Any:
        module, _, attributes = self.value.partition("[")[0].partition(":")
        return reduce(getattr, attributes.replace(".", " ").split(), importlib.import_module(module.strip()))


def entry_points(group: str) -> list[EntryPoint]:
    """Return those of a group. Where packages may lie elsewhere than in plain folders, the library finds them."""
    has_other_finders = any(hasattr(each, "find_distributions") for each in sys.meta_path if each is not PathFinder)
    has_archives = any(os.path.isfile(entry) or entry.endswith(".egg") for entry in map(os.fspath, sys.path))
    if has_other_finders or has_archives or not takes_shortcuts():
        return found_by_library(group)
    return list(found_in_folders(group))


def found_by_library(group: str) -> list[EntryPoint]:
    from importlib import metadata

    found = metadata.entry_points(group=group)
    return [EntryPoint(each.dist.name if each.dist else "unknown", each.name, each.value) for each in found]


def _text_of(*parts: str) -> str:
    try:
        with open(os.path.join(*parts), encoding="utf-8", errors="replace") as file:
            return file.read()
    except OSError:
        return ""


def found_in_folders(group: str) -> Iterator[EntryPoint]:
    seen = set()
    for folder in sys.path:
        try:
            children = os.listdir(folder or ".")
        except OSError:
            continue
        for child in (each for each in children if each.lower().endswith((".dist-info", ".egg-info"))):
            # Of two copies of a package, the first on the path counts.
            if (key := re.sub(r"[._]+", "_", child.rpartition(".")[0].partition("-")[0].lower())) in seen:
                continue
            seen.add(key)
            if section := _text_of(folder, child, "entry_points.txt").partition(f"[{group}]")[2]:
                facts = _text_of(folder, child, "METADATA") or _text_of(folder, child, "PKG-INFO")
                package = match[1] if (match := re.search(r"(?m)^Name: *(\S+)", facts)) else key
                lines = (line.partition("=") for line in re.split(r"(?m)^\s*\[", section)[0].splitlines())
                for name, _, value in (line for line in lines if line[1] and not line[0].lstrip().startswith("#")):
                    yield EntryPoint(package, name.strip(), value.strip())
