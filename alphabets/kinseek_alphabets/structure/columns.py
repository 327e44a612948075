"""Structures add these output columns."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, Columns, HitTable, Records, Texts, offsets_of
from kinseek_alphabets.structure import coordinates, plddt
from kinseek_alphabets.structure.coordinates import FIELD, ChainPairs, Side

TMSCORES_BY_MODE = ("alntmscore", "qtmscore", "ttmscore", "meantmscore", "mintmscore", "maxtmscore")
PROBABILITY_FITS = {True: (30.6, 10.1), False: (29.8, 14.8)}
"""With and without coordinates: the bits at which half of the hits share a SCOPe superfamily with their query, and the
power of the bits by which the odds of that grow.
"""


def aligned_lengths(hits: HitTable) -> Array:
    """Return the length of the shorter of each hit's two aligned stretches, in residues."""
    boxes = hits.alignments.boxes
    return np.minimum(boxes[:, 1] - boxes[:, 0], boxes[:, 3] - boxes[:, 2])


def best_superposition(hits: HitTable, lengths: Array) -> tuple[Array, Array, Array]:
    """Return each hit's TM-score, normalised by its entry in `lengths`, its RMSD, and its rigid motion."""
    from kinseek_alphabets.structure import superposition

    paired, scales = superposition.paired_atoms(hits.alignments, ChainPairs.of(hits)), superposition.tm_scale(lengths)
    effort = superposition.EXHAUSTIVE if hits.options.get("exact_tmscore") else superposition.THOROUGH
    sums, deviations, motions = superposition.superpose(paired, scales, effort)
    return sums / lengths, deviations, motions


def _listed(rows: Iterable[Array], decimals: int) -> Array:
    return np.array([",".join([f"%.{decimals}f"] * row.size) % tuple(row.ravel().tolist()) for row in rows], object)


def _of_alignment(hits: HitTable) -> Sequence[Array]:
    scores, deviations, motions = best_superposition(hits, aligned_lengths(hits))
    return scores, deviations, _listed(motions[:, :9], 6), _listed(motions[:, 9:], 3)


def _of_both_tmscores(hits: HitTable) -> Sequence[Array]:
    both = np.stack([hits.column("qtmscore"), hits.column("ttmscore")])
    return both.mean(axis=0), both.min(axis=0), both.max(axis=0)


def _parts(values: Array, offsets: Array) -> Iterable[Array]:
    return (values[start:stop] for start, stop in pairwise(offsets.tolist()))


def _mean_lddt(hits: HitTable) -> Sequence[Array]:
    from kinseek_alphabets.structure import lddt

    return [lddt.means(*lddt.by_residue(hits))]


def _all_lddts(hits: HitTable) -> Sequence[Array]:
    from kinseek_alphabets.structure import lddt

    return [_listed(_parts(*lddt.by_residue(hits)), 3)]


def _probability(hits: HitTable) -> Sequence[Array]:
    even_bits, power = PROBABILITY_FITS[coordinates.has_coordinates(hits)]
    return [1 / (1 + (even_bits / hits.column("bits").clip(1e-3)) ** power)]


def residue_number(packed: int) -> str:
    return f"{packed >> 8}{chr(packed & 255)}".strip(" \0")


def _of_chain(side: Side, hits: HitTable) -> Sequence[Array]:
    records, places = hits.records(side)
    labels = [_decoded(records.labels[name])[places] for name in ("file", "model", "chain")]
    starts, stops = hits.alignments.boxes.T.reshape(2, 2, -1)[int(side == "target")] + records.offsets[places]
    ends = (records.fields["numbering"][at].tolist() for at in (starts, stops - 1))
    return [*labels, *(np.array(list(map(residue_number, end)), object) for end in ends)]


def _decoded(texts: Texts) -> Array:
    return np.array([text.decode(errors="replace") for text in texts.raw()], object)


def _all_atoms(records: Records) -> Array:
    return _listed(_parts(coordinates.alpha_carbons(records), records.offsets), 3)


def _all_numbers(records: Records) -> Array:
    chains = _parts(records.fields["numbering"], records.offsets)
    return np.array([",".join(map(residue_number, chain.tolist())) for chain in chains], object)


def _all_plddts(records: Records) -> Array:
    chains = _parts(records.fields[plddt.FIELD], records.offsets)
    return np.array([",".join(map(str, chain.tolist())) if chain.any() else "" for chain in chains], object)


def _all_states(records: Records) -> Array:
    return _decoded(records.letters("3di"))


def _by_record(side: Side, compute: Callable[[Records], Array], hits: HitTable) -> Sequence[Array]:
    records, places = hits.records(side)
    return [compute(records)[places]]


def _aligned_states(side: Side, hits: HitTable) -> Sequence[Array]:
    (records, places), found, is_target = hits.records(side), hits.alignments, side == "target"
    gap, lengths = Alignments.INSERTION if is_target else Alignments.DELETION, found.runs >> 2
    starts, stops = found.boxes.T.reshape(2, 2, -1)[int(is_target)] + records.offsets[places]
    letters = np.full(lengths.sum(), ord("-"), np.uint8)
    stretches = Texts(records.fields["3di"], np.column_stack([starts, stops]).ravel()).take(2 * np.arange(len(hits)))
    letters[np.repeat(found.runs & 3 != gap, lengths)] = stretches.data
    return [_decoded(Texts(letters, offsets_of(lengths)[found.run_offsets]))]


def _side_columns(side: Side) -> Iterable[Columns]:
    def declared(names: str, compute: Callable[[HitTable], Sequence[Array]], field: str) -> Columns:
        query_fields, target_fields = ((field,), ()) if side == "query" else ((), (field,))
        prefixed = tuple(side[0] + name for name in names.split())
        return Columns(prefixed, compute, query_fields=query_fields, target_fields=target_fields)

    yield declared("file model chain resstart resend", partial(_of_chain, side), FIELD)
    yield declared("ca", partial(_by_record, side, _all_atoms), FIELD)
    yield declared("resnums", partial(_by_record, side, _all_numbers), FIELD)
    yield declared("plddt", partial(_by_record, side, _all_plddts), plddt.FIELD)
    yield declared("3di", partial(_by_record, side, _all_states), "3di")
    yield declared("3dialn", partial(_aligned_states, side), "3di")


_BOTH = partial(Columns, query_fields=(FIELD,), target_fields=(FIELD,))
COLUMNS = (
    _BOTH(("alntmscore", "rmsd", "u", "t"), _of_alignment),
    _BOTH(("qtmscore",), lambda hits: best_superposition(hits, hits.column("qlen"))[:1]),
    _BOTH(("ttmscore",), lambda hits: best_superposition(hits, hits.column("tlen"))[:1]),
    _BOTH(TMSCORES_BY_MODE[3:], _of_both_tmscores),
    _BOTH(("lddt",), _mean_lddt),
    _BOTH(("lddtfull",), _all_lddts),
    Columns(("prob",), _probability, query_fields=("3di",), target_fields=("3di",)),
    *_side_columns("query"),
    *_side_columns("target"),
)
