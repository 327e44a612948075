"""pyhmmer scores the pairs, with all thresholds but those of its filters turned off."""

import gc
import io
import math
from collections.abc import Mapping
from itertools import count, groupby
from typing import Any

import numpy as np

from kinseek import InputError
from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, Pairs, Records, Texts, add_run, import_optional
from kinseek_alphabets.hmmer import binary
from kinseek_alphabets.hmmer.model import MARKS, Model

_NUMBERS = (
    "pair",
    "seqbits",
    "seqbias",
    "bits",
    "bias",
    "hmm_from",
    "hmm_to",
    "ali_from",
    "ali_to",
    "env_from",
    "env_to",
    "is_distinct",
)
"""A domain is not distinct if a better one has the same aligned residues. HMMER never reports it."""
_COUNTS = slice(10, 15)
"""These columns of HMMER's table of sequences tell how it found the domains."""
_ACCURACY = 21
_NO_POSITION, _NO_RESIDUE = b".-"
_CALLS_PER_COLLECTION = 32
_calls = count(1)
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


def load_pyhmmer() -> Any:
    return import_optional("pyhmmer", "hmmer")


def score_pairs(
    profiles: Records, sequences: Texts, pairs: Pairs, rows: Array, options: Mapping[str, Any], with_details: bool
) -> dict[str, Array]:
    """Return columns with a value for each domain of these rows of the pairs, in the order of pairs and positions.

    `sequences` has the letters of each pair. The `options` are those of pyhmmer's pipeline.
    """
    # pyhmmer's pipelines and hits are in cycles. They hold megabytes each, and are too few to start a collection.
    if next(_calls) % _CALLS_PER_COLLECTION == 0:
        gc.collect()
    pyhmmer = load_pyhmmer()
    alphabet = pyhmmer.easel.Alphabet.amino()
    pipeline = pyhmmer.plan7.Pipeline(alphabet, Z=1, domZ=1, E=math.inf, domE=math.inf, **options)
    numbers, texts, details = list[tuple[float, ...]](), list[tuple[str, str]](), list[tuple[str, ...]]()
    letters = zip(pairs.queries[rows].tolist(), rows.tolist(), sequences.raw(rows), strict=True)
    for profile, own in groupby(letters, lambda each: each[0]):
        model = Model.of(profiles, profile)
        with pyhmmer.plan7.HMMFile(io.BytesIO(binary.serialized(model)), alphabet=alphabet) as file:
            hmm = file.read()
        block = pyhmmer.easel.DigitalSequenceBlock(alphabet)
        for _, row, text in own:
            block.append(pyhmmer.easel.TextSequence(name=str(row), sequence=text.decode()).digitize(alphabet))
        try:
            hits = pipeline.search_hmm(hmm, block)
        except (OverflowError, pyhmmer.errors.UnexpectedError, pyhmmer.errors.EaselError) as error:
            name = profiles.headers.first_words(np.array([profile]))[0]
            raise InputError(f"model {name}: HMMER failed on it: {error}") from error
        for hit in hits:
            of_sequence = int(hit.name), hit.score, hit.bias
            for domain in hit.domains:
                found = domain.alignment
                ends = found.hmm_from, found.hmm_to, found.target_from, found.target_to, domain.env_from, domain.env_to
                numbers.append((*of_sequence, domain.score, domain.bias, *ends, domain.reported))
                texts.append((found.hmm_sequence, found.target_sequence))
        if with_details and hits:
            details += _details(hits, model)
    columns = dict(zip(_NUMBERS, np.array(numbers).reshape(-1, len(_NUMBERS)).T, strict=True))
    columns |= zip(("model_letters", "letters"), np.array(texts, object).reshape(-1, 2).T, strict=True)
    if with_details:
        columns |= zip(("regions", "accuracy", "display"), np.array(details, object).reshape(-1, 3).T, strict=True)
    order = np.argsort(columns["pair"], kind="stable")
    return {name: values[order] for name, values in columns.items()}


def _details(hits: Any, model: Model) -> list[tuple[str, ...]]:
    """Return what else HMMER reports of each domain. Some of it pyhmmer gives only in its tables."""
    tables = {"targets": io.BytesIO(), "domains": io.BytesIO()}
    for format, stream in tables.items():
        hits.write(stream, format=format, header=False)
    of_sequences, of_domains = (iter(stream.getvalue().decode().splitlines()) for stream in tables.values())
    details = list[tuple[str, ...]]()
    for hit, line in zip(hits, of_sequences, strict=True):
        counts = " ".join(line.split()[_COUNTS])
        for domain in hit.domains:
            accuracy = next(of_domains).split()[_ACCURACY] if domain.reported else ""
            details.append((counts, accuracy, _display(domain.alignment, model)))
    return details


def _display(alignment: Any, model: Model) -> str:
    """Return the lines that HMMER shows of an alignment: the model's annotations, each after its tag, and four more."""
    has_position = np.frombuffer(alignment.hmm_sequence.encode(), np.uint8) != _NO_POSITION
    lines = []
    for mark in ("CS", "RF", "MM"):
        if (row := model.marks[MARKS.index(mark)])[0]:
            shown = np.full(len(has_position), _NO_POSITION, np.uint8)
            shown[has_position] = row[alignment.hmm_from - 1 : alignment.hmm_to]
            lines.append(mark + shown.tobytes().decode("ascii", "replace"))
    lines += [alignment.hmm_sequence, alignment.identity_sequence, alignment.target_sequence]
    return "\n".join([*lines, alignment.posterior_probabilities])


def alignments_of(columns: Mapping[str, Array]) -> Alignments:
    """Return the alignments of the domains that `score_pairs` gave. Their scores are 0."""
    ends = [columns[name] for name in ("hmm_from", "hmm_to", "ali_from", "ali_to")]
    boxes = np.column_stack(ends).astype(np.int64) - [1, 0, 1, 0]
    of_models, of_sequences = Texts.of(columns["model_letters"]), Texts.of(columns["letters"])
    runs, run_offsets = np.empty(len(of_models.data), np.uint32), np.zeros(len(boxes) + 1, np.int64)
    _write_runs(of_models.data, of_sequences.data, of_models.offsets, runs, run_offsets)
    pairs = columns["pair"].astype(np.int64)
    return Alignments(pairs, 0 * pairs, boxes, runs[: run_offsets[-1]].copy(), run_offsets)


@kernel
def _write_runs(of_models: Array, of_sequences: Array, offsets: Array, runs: Array, run_offsets: Array) -> None:
    for domain in range(len(offsets) - 1):
        filled = run_offsets[domain]
        for at in range(offsets[domain], offsets[domain + 1]):
            gap = INSERTION if of_sequences[at] == _NO_RESIDUE else MATCH
            operation = DELETION if of_models[at] == _NO_POSITION else gap
            filled = add_run(runs, run_offsets[domain], filled, 1 << 2 | operation)
        run_offsets[domain + 1] = filled
