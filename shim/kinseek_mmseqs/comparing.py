"""These functions hand databases to kinseek's API, which knows a record by its index and not by its key."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import kinseek
from kinseek import InputError
from kinseek.mmseqs import keywords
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
        try:
            is_empty = not Path(index := f"{self.path}.index").stat().st_size
            places = np.zeros((0, 3), np.int64) if is_empty else np.loadtxt(index, np.int64, usecols=range(3), ndmin=2)
        except ValueError:  # The slower way names the damaged line.
            places = np.fromiter(self.places(), (np.int64, 3))
        keys, _, sizes = places[np.argsort(places[:, 0], kind="stable")].T
        return keys, sizes > 2

    @property
    def record_keys(self) -> Keys:
        """Return the key of each record. kinseek reads the entries by rising key, and skips the empty ones."""
        keys, is_filled = self._keys_and_whether_filled
        return keys[is_filled]

    @property
    def empty_keys(self) -> list[int]:
        keys, is_filled = self._keys_and_whether_filled
        return keys[~is_filled].tolist()

    @cached_property
    def _known_keys(self) -> Keys:
        return np.append(self.record_keys, -1)

    def records_of(self, keys: Sequence[int], result: str) -> Keys:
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
    if options.get("mask_lower_case") or (whole != path and not options.get("expand")):
        return path, Sequences(path)
    is_dna = (sequences := Sequences(whole)).kind == layout.NUCLEOTIDES
    kept = ("threads", *(("alphabet", "translation_table") if is_dna else ()))
    return cached(path, spare_folder, **{name: options[name] for name in kept if name in options}), sequences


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
    source, targets = as_targets(target, {**options, "expand": True})
    source = targets.path if source == target else source
    return kinseek.align_pairs(query.path, source, ListedPairs(result, query, targets), **options), targets
