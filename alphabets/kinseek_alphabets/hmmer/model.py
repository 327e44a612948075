"""A `Model` is a profile HMM exactly as HMMER holds it. A record keeps one in its labels, for the rescorer."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Hmm, Records, Texts, Track
from kinseek_alphabets.protein import AMINO_ACIDS

TRANSITIONS, _GAP_TRANSITIONS = 7, [1, 2, 4, 6]
"""The transitions are m->m, m->i, m->d, i->m, i->i, d->m and d->d."""
LETTERS = 20
MARKS = ("CONS", "RF", "MM", "CS")
"""Each of these annotations has a character for each position: consensus, reference, mask and structure."""
CUTOFFS = ("GA", "TC", "NC")
STATISTICS = ("MSV", "VITERBI", "FORWARD")
UNSET = -99999.0
"""This is HMMER's value for a missing cutoff or statistic."""
SUMMARY = np.dtype([("cutoffs", "<f4", (len(CUTOFFS), 2)), ("statistics", "<f4", (len(STATISTICS), 2))])
"""A cutoff has the bits of a sequence and of a domain. A statistic has a location and a slope, lambda."""
_SUMMARY_LABEL, _BODY_LABEL = "hmmer.summary", "hmmer.body"
_CONSERVED = 0.5
"""A consensus letter is a capital from this probability on."""


def unset_summary() -> Array:
    return np.full(SUMMARY.itemsize // 4, UNSET, "<f4").view(SUMMARY)


class Model(NamedTuple):
    """Probabilities are float32. Insert emissions are left out, as HMMER's searches take the background for them."""

    matches: Array
    transitions: Array
    """The first row is that of the begin state."""
    composition: Array
    """These are the mean emissions, which HMMER's filter of bias uses. They are 0 if the file has none."""
    marks: Array
    """This is uint8, with a row for each of `MARKS`. A missing annotation is 0."""
    summary: Array

    def labels(self) -> dict[str, Texts]:
        numbers = np.concatenate([self.matches, self.transitions, self.composition], None, dtype="<f4")
        marks = self.marks.copy()
        if not marks[0].all():
            letters = np.frombuffer(AMINO_ACIDS.letters.lower().encode(), np.uint8)[self.matches.argmax(axis=1)]
            marks[0] = letters - 32 * (self.matches.max(axis=1) >= _CONSERVED)
        body = np.concatenate([numbers.view(np.uint8), marks], None)
        return {_SUMMARY_LABEL: _one_text(self.summary.view(np.uint8)), _BODY_LABEL: _one_text(body)}

    @classmethod
    def of(cls, records: Records, index: int) -> "Model":
        length = int(records.offsets[index + 1] - records.offsets[index])
        summary, body = (
            texts.data[texts.offsets[index] : texts.offsets[index + 1]]
            for texts in (records.labels[_SUMMARY_LABEL], records.labels[_BODY_LABEL])
        )
        numbers, marks = body[: -len(MARKS) * length].view("<f4"), body[-len(MARKS) * length :]
        return cls(
            numbers[: LETTERS * length].reshape(-1, LETTERS),
            numbers[LETTERS * length : -LETTERS].reshape(-1, TRANSITIONS),
            numbers[-LETTERS:],
            marks.reshape(len(MARKS), -1),
            summary.view(SUMMARY),
        )


def _one_text(data: Array) -> Texts:
    return Texts(data, np.array([0, len(data)]))


def has_model(records: Records) -> Array:
    """Return, for each record, whether it keeps a model."""
    if _SUMMARY_LABEL not in records.labels:
        return np.zeros(len(records), bool)
    return np.diff(records.labels[_SUMMARY_LABEL].offsets) == SUMMARY.itemsize


def summaries(records: Records) -> Array:
    """Return the `SUMMARY` of each record. All of them must keep a model."""
    return records.labels[_SUMMARY_LABEL].data.view(SUMMARY)


def profile_fields(match_nats: Array, transitions: Array, track: Track) -> dict[str, Array]:
    """Return the fields of some positions, from the logarithms of their emissions and from their transitions."""
    return Hmm(match_nats, transitions[:, _GAP_TRANSITIONS]).fields(track)


def as_record(names: tuple[str, str, str], fields: dict[str, Array], model: Model | None) -> Records:
    """Return a profile as a record. `names` are its name, its accession and its description, which may be empty."""
    length = len(next(iter(fields.values())))
    labels = {"accession": Texts.of(names[1:2]), **(model.labels() if model else {})}
    return Records(Texts.of([" ".join(filter(None, names))]), np.array([0, length]), fields, labels=labels)
