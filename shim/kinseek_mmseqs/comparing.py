"""These functions hand databases to kinseek's API, which knows a record by its index and not by its key."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import kinseek
from kinseek import InputError
from kinseek.mmseqs import database_reader, keywords
from kinseek_mmseqs import layout
from kinseek_mmseqs.cache import MASK_PERIOD, cached, has_states
from kinseek_mmseqs.reading import Database, whole_database

Keys = NDArray[np.int64]


class Sequences(Database):
    """This is a database of sequences, structures or profiles."""

    def __init__(self, path: str) -> None:
        super().__init__(path, *layout.SEQUENCE_KINDS)

    @cached_property
    def _keys_and_whether_filled(self) -> tuple[Keys, NDArray[np.bool_]]:
        if self.is_empty:
            return np.zeros(0, np.int64), np.zeros(0, bool)
        return database_reader().keys(self.path)

    @cached_property
    def record_keys(self) -> Keys:
        """Return the key of each record, as the reader tells them. An entry without residues is no record."""
        keys, is_filled = self._keys_and_whether_filled
        return keys[is_filled]

    @cached_property
    def empty_keys(self) -> list[int]:
        keys, is_filled = self._keys_and_whether_filled
        return keys[~is_filled].tolist()

    @cached_property
    def _known_keys(self) -> Keys:
        return np.append(self.record_keys, -1)

    def records_of(self, keys: Sequence[int] | Keys, result: str) -> Keys:
        """Return the index of each key's record, without the empty ones. `result` is where the keys come from."""
        places = np.searchsorted(self._known_keys[:-1], wanted := np.array(keys, np.int64))
        found = self._known_keys[places] == wanted
        if absent := [key for key in wanted[~found].tolist() if key not in self]:
            raise InputError(
                f"{result}: has the key {absent[0]}, which {self.path} lacks; were the databases mixed up?"
            )
        return places[found]


def options_for(
    function: Callable[..., Any], flags: Sequence[str], query: Database, target: Database
) -> dict[str, Any]:
    """Return the keywords of a function of the API. They leave nothing to a cache, whose stored values would apply."""
    options = keywords(flags, function)
    for name in ("query_type", "target_type"):
        options.pop(name, None)
    if layout.NUCLEOTIDES in (query.kind, target.kind):
        options.setdefault("alphabet", "dna" if query.kind == target.kind else "protein")
    if options.get("alphabet", "protein") == "protein" and not has_states(target.path):
        options.setdefault("mask_period", MASK_PERIOD)
    if target.kind == layout.PROFILES:  # MMseqs2 gives one of a profile's matches, unless it is asked for more.
        options.setdefault("alt_ali", 0)
    return options


def as_targets(path: str, options: Mapping[str, Any], spare_folder: str | None = None) -> tuple[str, Sequences]:
    """Return what the API should get as its targets, and the database that has their keys."""
    whole = whole_database(path)
    with_members = options.get("expand") or options.get("multimer")
    read = database_reader().with_members(path) if with_members else path
    if options.get("mask_lower_case") or read != whole:
        return path, Sequences(read)
    is_dna = (sequences := Sequences(whole)).kind == layout.NUCLEOTIDES
    kept = ("threads", *(("alphabet", "translation_table") if is_dna else ()))
    return cached(path, spare_folder, **{name: options[name] for name in kept if name in options}), sequences


def all_targets(path: str, options: Mapping[str, Any]) -> tuple[str, Sequences]:
    """Return as `as_targets`, for the targets that a result may list: with the members of Foldseek's clusters."""
    whole = whole_database(path)
    source, targets = as_targets(path, {**options, "expand": whole != path})
    return targets.path if source == path else source, targets


class ListedPairs(Mapping[int, Keys]):
    """This maps the index of each query's record to those of the targets that a result lists for it."""

    def __init__(self, result: Database, query: Sequences, target: Sequences) -> None:
        self._result, self._query_keys, self._target = result, query.record_keys, target
        self._latest: tuple[object, Keys] = None, self._query_keys[:0]

    def __getitem__(self, query: int) -> Keys:
        # To ask for all against all, a client gives every query the same stretch of the data.
        if (place := self._result.place(key := int(self._query_keys[query]))) is None:
            return self._query_keys[:0]
        if (latest := self._latest)[0] != place:
            keys = [target for target, _ in self._result.lines(self._result[key], key)]
            self._latest = latest = place, self._target.records_of(keys, self._result.path)
        return latest[1]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return len(self._query_keys)


def align_listed(
    query: Sequences, target: str, result: Database, options: Mapping[str, Any]
) -> tuple[kinseek.Results, Sequences]:
    """Align the pairs of a result. Also return the database that has the targets' keys."""
    source, targets = all_targets(target, options)
    return kinseek.align_pairs(query.path, source, ListedPairs(result, query, targets), **options), targets
