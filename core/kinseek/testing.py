"""These checks test that a plugin conforms.

Each takes a class or an instance, and raises `AssertionError` at a fault.
"""

import io
import re
import tempfile
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from kinseek.api.database import Database
from kinseek.api.hits import Hit
from kinseek.api.inputs import SearchInput, open_input
from kinseek.api.search import search
from kinseek.base.byte_sources import ByteSource, open_source
from kinseek.base.errors import InputError
from kinseek.base.output_files import PathName
from kinseek.base.report import Report
from kinseek.config.choosing import choose_alphabet, instance_of, resolve_plugin
from kinseek.config.resolving import resolve_settings
from kinseek.config.verification import first_difference
from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Output,
    Prefilter,
    ProfileModel,
    Reader,
    Records,
    Rescorer,
    Texts,
    Track,
    Workers,
)
from kinseek.workflows.records import read_records

__all__ = [
    "check_aligner",
    "check_alphabet",
    "check_backend",
    "check_output",
    "check_prefilter",
    "check_profile_model",
    "check_reader",
    "check_rescorer",
]


def _require(holds: object, promise: str) -> None:
    if not holds:
        raise AssertionError(promise)


def _hits(query: SearchInput, target: SearchInput, **options: Any) -> list[Hit]:
    return [hit for result in search(query, target, **options) for hit in result.hits]


def _families(alphabet: str) -> tuple[Track, dict[str, str], dict[str, str]]:
    """Return the alphabet's track, some queries, and targets: a copy and a gapped relative of each, and random ones."""
    (track,), rng = instance_of(Alphabet, alphabet).tracks, np.random.default_rng(1)

    def random(length: int) -> str:
        return (
            track.decode(rng.choice(len(track.frequencies), length, p=track.frequencies).astype(np.uint8))
            .tobytes()
            .decode()
        )

    queries = {f"q{length}": random(length) for length in (60, 127, 300)}
    targets = {f"stranger{number}": random(20 * number + 1) for number in range(20)}
    for name, letters in queries.items():
        targets |= {name: letters, f"{name}_relative": random(9) + letters[:30] + random(2) + letters[30:] + random(5)}
    return track, queries, targets


def _check_searches(queries: Mapping[str, str], targets: Mapping[str, Any], **options: Any) -> list[Hit]:
    together = _hits(queries, targets, threads=3, **options)
    alone = [hit for query in queries.items() for hit in _hits([query], targets, threads=1, **options)]
    _require(together == alone, "a query's hits must not depend on the other queries or the threads")
    _require(set(queries) == {hit.query for hit in together if hit.query == hit.target}, "a query must find its copy")
    return together


def check_prefilter(prefilter: Prefilter | type[Prefilter], *, alphabet: str = "protein") -> None:
    """Check that a prefilter finds copies, keeps to `max_seqs`, and does not depend on batches or threads."""
    _, queries, targets = _families(alphabet)
    options = {"prefilter": prefilter, "alphabet": alphabet, "aligner": "gotoh", "alt_ali": 0}
    found = _check_searches(queries, targets, evalue=1e9, max_seqs=4, **options)
    pairs = [(hit.query, hit.qframe, hit.target) for hit in found]
    _require(len(set(pairs)) == len(pairs), "a pair must be selected once")
    _require(all(sum(pair[:2] == other[:2] for other in pairs) <= 4 for pair in pairs), "max_seqs must be kept")


def check_rescorer(rescorer: Rescorer | type[Rescorer], profiles: SearchInput, proteins: SearchInput) -> None:
    """Check that a rescorer's domains fit their pairs, and depend neither on the threads nor on the profiles' side."""
    options = {"rescorer": rescorer, "prefilter": "none", "evalue": np.inf}
    as_targets, threaded = (_hits(proteins, profiles, threads=threads, **options) for threads in (1, 3))
    _require(as_targets, "the sample must have a domain")
    _require(as_targets == threaded, "the hits must not depend on the threads")
    domains = sorted((hit.target, hit.query, hit.qstart, hit.qend, hit.bits) for hit in as_targets)
    swapped = [(hit.query, hit.target, hit.tstart, hit.tend, hit.bits) for hit in _hits(profiles, proteins, **options)]
    _require(domains == sorted(swapped), "the domains and their bits must not depend on which side the profiles are")


def check_profile_model(model: ProfileModel | type[ProfileModel], *, alphabet: str = "protein") -> None:
    """Check that a profile model's queries find their relatives and no strangers, whatever the batches or threads."""
    _, queries, targets = _families(alphabet)
    plugin = resolve_plugin(ProfileModel, model)
    if plugin.other_tracks():
        _check_predicted_tracks(model, queries, targets)
    if plugin.track in (plugin.gives or [plugin.track]):
        hits = _check_searches(queries, targets, profile_model=model, alphabet=alphabet)
        found = {(hit.query, hit.target) for hit in hits}
        wanted = {(name, name + suffix) for name in queries for suffix in ("", "_relative")}
        _require(found == wanted, "a query must find its relatives, and nothing else")


def _check_predicted_tracks(
    model: ProfileModel | type[ProfileModel], queries: Mapping[str, str], targets: Mapping[str, str]
) -> None:
    """Search the targets with their own predicted tracks."""
    predicted = {
        name: {track: batch.letters(track)[index] for track in batch.fields}
        for batch in read_records(targets, profile_model=model)
        for index, name in enumerate(batch.headers.first_words())
    }
    _check_searches(queries, predicted, profile_model=model)


def check_aligner(aligner: Aligner | type[Aligner], *, alphabet: str = "protein") -> None:
    """Check that an aligner finds copies, and that each of its scores is the one that its CIGAR adds up to."""
    track, queries, targets = _families(alphabet)
    options = {"prefilter": "none", "alphabet": alphabet, "comp_bias_corr": False, "gap_open": 11, "gap_extend": 2}
    for hit in _check_searches(queries, targets, aligner=aligner, evalue=10, **options):
        upper, lower = (np.frombuffer(row.encode(), np.uint8) for row in (hit.qaln, hit.taln))
        paired = (upper != ord("-")) & (lower != ord("-"))
        gaps = sum(11 + 2 * (int(length) - 1) for length in re.findall(r"(\d+)[ID]", hit.cigar))
        score = track.scores[track.encode(upper), track.encode(lower)][paired].sum() - gaps
        _require(
            score == hit.raw, f"{hit.query} against {hit.target}: the score is {hit.raw}, but its CIGAR's is {score}"
        )


def check_backend(backend: Backend | type[Backend]) -> None:
    """Compare a backend with the reference, with one and two tracks, and with scores beyond 8 and 16 bits."""
    tested = instance_of(Backend, backend)
    _require(tested.unavailable() is None, f"the backend cannot run here: {tested.unavailable()}")
    difference = first_difference(tested, instance_of(Backend, "reference"))
    _require(difference is None, f"{difference} must equal the reference backend's")


def check_alphabet(alphabet: Alphabet | type[Alphabet], sample: SearchInput, *, sample_type: str = "auto") -> None:
    """Check an alphabet in searches and in a database.

    `sample` is a few real records, given as for `search`. If they are strings of a track, name it as `sample_type`.
    """
    options: dict[str, Any] = {"alphabet": alphabet, "query_type": sample_type, "target_type": sample_type}
    with Workers(1) as workers:
        source = open_input(sample, "query", resolve_settings(options), Report(), workers)
        records = Records.join(list(source.batches(1 << 30)))
    tested = choose_alphabet(resolve_settings({"alphabet": alphabet}), {source.name: source.fields})
    options |= {"alphabet": tested, "evalue": 1e-3}
    alone = [tested.segments(records.slice(index, index + 1)) for index in range(len(records))]
    for track, codes in enumerate(tested.segments(records).codes):
        _require(
            np.array_equal(codes, np.concatenate([part.codes[track] for part in alone])),
            "segments must not depend on the batch",
        )
    expected = _hits(sample, sample, prefilter="none", **options)
    selves = {hit.query for hit in expected if hit.query == hit.target}
    _require(selves == set(records.headers.first_words()), "each record must find itself at E 0.001")
    with tempfile.TemporaryDirectory() as folder:
        database = Database.create(Path(folder, "sample.h5"), sample, alphabet=tested, target_type=sample_type)
        is_wide = any(track.is_wide for track in tested.tracks)
        if not is_wide:
            database.create_index(alphabet=tested)
        _require(
            _hits(sample, database, prefilter="none", **options) == expected,
            "a database must give the same hits",
        )
        for prefilter in ["gapless"] if is_wide else ["gapless", "kmer"]:
            found = _hits(sample, database, prefilter=prefilter, **options)
            _require(
                {hit.query for hit in found if hit.query == hit.target} == selves,
                f"the {prefilter} prefilter must find each record",
            )


def check_reader(reader: Reader | type[Reader], path: PathName) -> None:
    """Check a reader on `path`, which is a small valid file of its format, and on damaged copies of that."""
    tested = instance_of(Reader, reader)
    with closing(open_source(str(path))) as source:
        content = source.read()

    def read(data: bytes) -> list[Records]:
        source = ByteSource(str(path), io.BytesIO(data).read)
        source.path = str(path)
        return [tested.finish(records) for records in tested.read(source)]

    _require(tested.recognizes(content[: 1 << 16]), "it must recognise its own file")
    _require(
        not any(map(tested.recognizes, (b"", bytes(range(256)), b"<html></html>"))), "it must not claim foreign files"
    )
    batches = read(content)
    _require(sum(map(len, batches)), "it must read records")
    for records in batches:
        offsets, texts = records.offsets, (records.headers, *records.labels.values())
        _require(
            offsets.dtype == np.int64 and offsets[0] == 0 and (np.diff(offsets) >= 0).all(),
            "offsets must be int64, rising from 0",
        )
        _require(
            all(isinstance(text, Texts) and len(text) == len(offsets) - 1 for text in texts),
            "there must be a header per record",
        )
        _require(
            all(len(values) == offsets[-1] for values in records.fields.values()), "each field needs a row per residue"
        )
        _require(
            not re.search(rb"[a-z\s]", records.letters().data.tobytes()), "letters must be upper case, without spaces"
        )
    for damaged in (
        content[: len(content) // 2],
        content[:-3],
        content[: len(content) // 2] + b"\xff\0%" + content[-99:],
    ):
        try:
            read(damaged)
        except InputError as error:
            _require(
                str(path) in str(error) and "\n" not in str(error), "an error must be one line that names the file"
            )
        except Exception as error:
            raise AssertionError(f"a damaged file must raise InputError, not {type(error).__name__}") from error


def check_output(
    output: Output | type[Output], *, query: SearchInput | None = None, target: SearchInput | None = None
) -> None:
    """Check an output, by default on proteins of which one has no hit. Give other inputs if the format needs them."""
    _, queries, targets = _families("protein")
    query, target = query or {"lonely \u00e9<&>": "MKWWCHHYF", **queries}, target or targets

    def written(**options: Any) -> bytes:
        stream = io.BytesIO()
        search(query, target, **options).write(stream, format=output)
        _require(not stream.closed, "it must leave the stream open")
        return stream.getvalue()

    _require(written(threads=1) == written(threads=3), "the same hits must give the same bytes")
    _require(written() != written(min_seq_id=1, evalue=0), "it must write the hits")
