"""Structures add these output columns."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Columns, HitTable
from kinseek_alphabets.structure import superposition
from kinseek_alphabets.structure.coordinates import FIELD

Side = Literal["query", "target"]


def aligned_lengths(hits: HitTable) -> Array:
    """Return the length of the shorter of each hit's two aligned stretches, in residues."""
    boxes = hits.alignments.boxes
    return np.minimum(boxes[:, 1] - boxes[:, 0], boxes[:, 3] - boxes[:, 2])


def best_superposition(hits: HitTable, lengths: Array) -> tuple[Array, Array, Array]:
    """Return each hit's TM-score, normalised by its entry in `lengths`, its RMSD, and its rigid motion."""
    paired, scales = superposition.paired_atoms(hits), superposition.tm_scale(lengths)
    sums, deviations, motions = superposition.superpose(paired, scales, superposition.THOROUGH)
    return sums / lengths, deviations, motions


def _of_alignment(hits: HitTable) -> Sequence[Array]:
    scores, deviations, motions = best_superposition(hits, aligned_lengths(hits))
    rotations = [",".join(f"{value:.6f}" for value in row) for row in motions[:, :9].tolist()]
    translations = [",".join(f"{value:.3f}" for value in row) for row in motions[:, 9:].tolist()]
    return scores, deviations, np.array(rotations, object), np.array(translations, object)


def residue_number(packed: int) -> str:
    return f"{packed >> 8}{chr(packed & 255)}".strip(" \0")


def _of_chain(side: Side, hits: HitTable) -> Sequence[Array]:
    records, places = hits.records(side)
    labels = [
        np.array([text.decode() for text in records.labels[name].raw()], object)[places]
        for name in ("file", "model", "chain")
    ]
    starts, stops = hits.alignments.boxes.T.reshape(2, 2, -1)[int(side == "target")] + records.offsets[places]
    ends = (records.fields["numbering"][at].tolist() for at in (starts, stops - 1))
    return [*labels, *(np.array(list(map(residue_number, end)), object) for end in ends)]


_BOTH = partial(Columns, query_fields=(FIELD,), target_fields=(FIELD,))
COLUMNS = (
    _BOTH(("alntmscore", "rmsd", "u", "t"), _of_alignment),
    _BOTH(("qtmscore",), lambda hits: best_superposition(hits, hits.column("qlen"))[:1]),
    _BOTH(("ttmscore",), lambda hits: best_superposition(hits, hits.column("tlen"))[:1]),
    _BOTH(("lddt",), lambda hits: [superposition.lddt(superposition.paired_atoms(hits))]),
    Columns(("qfile", "qmodel", "qchain", "qresstart", "qresend"), partial(_of_chain, "query"), query_fields=(FIELD,)),
    Columns(
        ("tfile", "tmodel", "tchain", "tresstart", "tresend"), partial(_of_chain, "target"), target_fields=(FIELD,)
    ),
)
