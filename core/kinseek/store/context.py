"""These functions make encoded records ready to be searched or indexed."""

from dataclasses import replace
from functools import partial

from kinseek.base.errors import DatabaseError, InputError
from kinseek.config.registry import installed
from kinseek.config.settings import SearchSettings
from kinseek.plugin import Alphabet, Backend, SearchContext, Segments, StoredProfiles, Track, Workers
from kinseek.plugin.fields import GAP_FIELD, holds_hmms, holds_profiles, score_field
from kinseek.plugin.profile_model import stored_gaps, usual_gaps
from kinseek.scoring.scheme import ScoringScheme
from kinseek.scoring.wide_tracks import backend_for
from kinseek.store.encoded_records import EncodedRecords


def check_alphabet_installed(name: str, database: EncodedRecords) -> None:
    alphabet = database.manifest["alphabet"]
    if alphabet not in (plugin.name for plugin in installed().all(Alphabet)):
        package = database.manifest["package"]
        raise DatabaseError(
            f"{name}: was made with the alphabet {alphabet}; install the package {package}, or pass its class"
        )


def search_context(
    name: str,
    targets: EncodedRecords,
    alphabet: Alphabet,
    scheme: ScoringScheme,
    backend: Backend,
    workers: Workers,
    settings: SearchSettings,
) -> SearchContext:
    """Load the targets into the backend, and return their context. They must be encoded in this alphabet."""
    segments, backend = targets.segments(scheme.tracks), backend_for(scheme.tracks, backend)
    if not len(segments):
        reasons = " or ".join(reason for _, reason in targets.skipped) or "without anything to compare"
        raise InputError(f"{name}: has only records {reasons}")
    has_profiles = len(scheme.tracks) == 1 and holds_profiles(targets.fields, scheme.tracks)
    return SearchContext(
        alphabet=alphabet,
        tracks=scheme.tracks,
        gaps=scheme.gaps,
        nats_per_score=scheme.nats_per_score,
        targets=segments,
        kernels=backend.load(segments, scheme.tracks, workers),
        backend=backend,
        workers=workers,
        max_seqs=settings.max_seqs,
        mask=settings.mask or settings.mask_lower_case,
        indexes=targets.indexes(),
        load_profiles=partial(_stored_profiles, targets, scheme.tracks[0]) if has_profiles else None,
    )


def _stored_profiles(targets: EncodedRecords, track: Track) -> StoredProfiles:
    scores = targets.arrays[f"fields/{score_field(track)}"]
    if holds_hmms(targets.fields):
        return StoredProfiles(scores, targets.arrays[f"fields/{GAP_FIELD}"])
    return StoredProfiles(scores, stored_gaps(usual_gaps(track), len(scores)))


def with_targets(context: SearchContext, targets: Segments) -> SearchContext:
    """Return the context of other targets, which are scored in the same way."""
    kernels = context.backend.load(targets, context.tracks, context.workers)
    return replace(context, targets=targets, kernels=kernels, load_profiles=None)
