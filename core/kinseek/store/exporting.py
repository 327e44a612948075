"""These functions format a database's records as text."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kinseek.base.errors import OptionError
from kinseek.config.registry import installed
from kinseek.plugin import Alphabet, Records, Texts
from kinseek.plugin.fields import holds_profiles
from kinseek.plugin.ragged import places_in_groups
from kinseek.store.context import check_alphabet_installed
from kinseek.store.encoded_records import EncodedRecords
from kinseek.store.stored_profiles import as_text


def fasta_entries(records: Records, track: str | None = None) -> list[bytes]:
    return [b">%b\n%b\n" % entry for entry in zip(records.headers.raw(), records.letters(track).raw(), strict=True)]


def formatter(
    name: str, encoded: EncodedRecords, track: str | None, orfs: bool, pssm: bool, options: Mapping[str, Any]
) -> Callable[[Records], bytes]:
    """Check the arguments of `Database.export`, and return the function that formats a batch of records."""
    manifest = encoded.manifest
    if orfs and (track or "nt" not in encoded.fields):
        raise OptionError(f"{name}: --orfs needs nucleotides, and no --track")
    if options and not orfs:
        raise OptionError(f"{', '.join(options)}: applies only with --orfs")
    if track is not None and track not in (names := encoded.letter_fields):
        raise OptionError(f"{name}: has no track {track}, only {', '.join(names)}")
    if pssm:
        check_alphabet_installed(name, encoded)
        tracks = installed().get(Alphabet, manifest["alphabet"])().tracks
        if not holds_profiles(encoded.fields, tracks):
            raise OptionError(f"{name}: holds no profiles")
        scored = next((each for each in tracks if each.name == track), tracks[0])
        return lambda records: as_text(records, scored)
    if orfs:
        protein = installed().get(Alphabet, "protein")
        stored = protein.stored_parameters(manifest["parameters"]) if manifest["alphabet"] == "protein" else {}
        translation = protein(**{**stored, **options})
        return lambda records: b"".join(fasta_entries(_segments_as_records(records, translation)))
    return lambda records: b"".join(fasta_entries(records, track))


def _segments_as_records(records: Records, alphabet: Alphabet) -> Records:
    """Return the ORFs as records, each named after its own record and described by its position in that."""
    segments, track = alphabet.segments(records), alphabet.tracks[0]
    assert segments.origins is not None
    owners, ids = segments.origins.record, records.headers.first_words()
    starts, ends = segments.origins.ends(np.zeros_like(owners), segments.lengths)
    frames = segments.origins.frames(np.diff(records.offsets)[owners])
    rows = zip(
        *(column.tolist() for column in (owners, places_in_groups(owners) + 1, starts, ends, frames)), strict=True
    )
    headers = (
        f"{ids[owner]}_{number} start={start} end={end} frame={frame}" for owner, number, start, end, frame in rows
    )
    return Records(Texts.of(headers), segments.offsets, {track.name: track.decode(segments.codes[0])})
