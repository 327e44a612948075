"""Make a collection ready to be searched or indexed."""

from collections.abc import Mapping
from typing import Any

from kinseek.errors import DatabaseError, InputError
from kinseek.options import USUAL
from kinseek.plugin import Alphabet, Backend, SearchContext, Workers
from kinseek.registry import installed
from kinseek.scoring.scheme import Scheme
from kinseek.store.collection import Collection


def check_alphabet_installed(name: str, database: Collection) -> None:
    alphabet = database.manifest["alphabet"]
    if alphabet not in (plugin.name for plugin in installed().all(Alphabet)):
        package = database.manifest["package"]
        raise DatabaseError(f"{name}: was made with the alphabet {alphabet}; install the package {package}")


def search_context(
    name: str,
    targets: Collection,
    alphabet: Alphabet,
    scheme: Scheme,
    backend: Backend,
    workers: Workers,
    options: Mapping[str, Any],
) -> SearchContext:
    """The collection must hold the alphabet."""
    segments = targets.segments(scheme.tracks)
    if not len(segments):
        reasons = " or ".join(reason for _, reason in targets.skipped) or "without anything to compare"
        raise InputError(f"{name}: has only records {reasons}")
    return SearchContext(
        alphabet=alphabet,
        tracks=scheme.tracks,
        gaps=scheme.gaps,
        nats_per_score=scheme.nats_per_score,
        targets=segments,
        kernels=backend.load(segments, scheme.tracks, workers),
        backend=backend,
        workers=workers,
        max_seqs=options.get("max_seqs", USUAL["max_seqs"]),
        mask=options.get("mask", USUAL["mask"]),
        indexes=targets.indexes(),
    )
