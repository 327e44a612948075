"""A realigned hit has the E-value of the place where it is reported."""

import numpy as np
import pytest

from helpers import hits, random_protein
from kinseek.engine.refining.realignment import has_left, own_limits
from kinseek.plugin import Aligner, Alignments, offsets_of
from traces import Trace, joined, write_traces


def alignments(*rows):
    """Each row has the two starts, and then runs such as `10M`."""
    runs = [[(int(run[:-1]), "MID".index(run[-1])) for run in row[2].split()] for row in rows]
    boxes = [
        [i, i + sum(n for n, kind in own if kind != 2), j, j + sum(n for n, kind in own if kind != 1)]
        for (i, j, _), own in zip(rows, runs, strict=True)
    ]
    flat, numbers = np.array([n << 2 | kind for own in runs for n, kind in own], np.uint32), np.arange(len(rows))
    return Alignments(numbers, numbers, np.array(boxes), flat, offsets_of(list(map(len, runs))))


@pytest.mark.parametrize(
    ("found", "left"),
    [
        ((0, 0, "300M"), False),
        ((110, 110, "20M"), False),
        ((100, 120, "100M"), False),
        ((100, 200, "100M"), True),
        ((200, 100, "100M"), True),
        ((90, 90, "15M 90I 90D 100M"), True),
    ],
)
def test_what_counts_as_leaving(found, left):
    local = (100, 100, "100M")
    assert has_left(alignments(local, local), alignments(local, found)).tolist() == [False, left]


def test_limits_end_at_the_better_hits_and_at_copies():
    boxes = np.array([[0, 50, 100, 150], [5, 45, 200, 240], [0, 50, 20, 105], [60, 70, 100, 110], [9, 19, 9, 19]])
    limits = own_limits(boxes, np.array([0, 0, 0, 0, 1]), np.tile([100, 300], (5, 1)))
    assert limits.tolist() == [
        [0, 100, 100, 200],
        [0, 100, 150, 300],
        [0, 100, 0, 105],
        [50, 100, 0, 200],
        [0, 100, 0, 300],
    ]


class Jumping(Aligner):
    """This moves every hit to residues 101 to 160."""

    name = "jumping"
    moves_hits = True

    def align(self, profiles, pairs, min_scores, context):
        return context.kernels.align(profiles, pairs, context.gaps, min_scores)

    def realign(self, found, context):
        return alignments(*[(100, 100, "60M")] * len(found)) if len(found) else found.alignments


def test_a_hit_moves_only_to_a_place_with_evidence():
    rng = np.random.default_rng(1)
    first, second, spacer, other = (random_protein(length, rng) for length in (90, 60, 10, 70))
    query, targets = {"q": first + spacer + second}, {"both": "P" * 100 + second + first, "one": first + other}
    options = {"comp_bias_corr": False, "prefilter": "none"}
    local = {hit.target: hit for hit in hits(query, targets, **options)}
    found = {hit.target: hit for hit in hits(query, targets, aligner=Jumping, **options)}
    (alone,) = hits({"q": second}, {"t": second}, **options)
    assert found["one"] == local["one"]
    assert (found["both"].qstart, found["both"].raw) == (101, alone.raw)
    assert local["both"].evalue < found["both"].evalue < 1e-10
    weak = hits(query, targets, aligner=Jumping, evalue=np.inf, **options)[-1]
    assert (weak.target, weak.qstart) == ("one", 101) and weak.evalue > 0.01

    class Unchecked(Jumping):
        moves_hits = False

    assert [(hit.qstart, hit.evalue) for hit in hits(query, targets, aligner=Unchecked, **options)] == [
        (101, hit.evalue) for hit in local.values()
    ]


def test_tmalign_takes_the_evalue_of_the_domain_that_it_reports(tmp_path):
    """The small domain has the best local alignment, and the large one the best superposition."""
    small, large = Trace.of("d1cih__"), Trace.of("1emd_A").cut(0, 190)
    query = write_traces(tmp_path / "q.pdb", joined(small, large.moved(90, 0, 0)))
    remote = large.redesigned(0.6, np.random.default_rng(1))
    target = write_traces(tmp_path / "t.pdb", joined(remote, small.moved(0, 90, 0)))
    (local,), (moved,) = (hits(query, target, aligner=name, evalue=np.inf) for name in ("gotoh", "tmalign"))
    assert local.qend < 115 < moved.qend and moved.qstart > 100 and moved.evalue > 1e3 * local.evalue
    (kept,) = hits(query, target, aligner="tmalign", evalue=10 * local.evalue)
    assert kept.qend < 115 and kept.evalue == local.evalue and kept.rmsd < 0.1


def test_further_hits_stay_on_their_own_copies(tmp_path):
    domain, rng = Trace.of("d1cih__"), np.random.default_rng(1)
    copies = [domain._replace(points=domain.points + rng.normal(0, 0.1 * n, domain.points.shape)) for n in (2, 0, 3)]
    target = write_traces(tmp_path / "t.pdb", joined(*(copy.moved(60 * n, 0, 0) for n, copy in enumerate(copies))))
    found, size = (
        hits(write_traces(tmp_path / "q.pdb", domain), target, alignment_type=1, alt_ali=5, evalue=1e-3),
        len(domain.residues),
    )
    assert sorted((hit.tstart, hit.tend) for hit in found) == [(n * size + 1, (n + 1) * size) for n in range(3)]
    assert min(hit.qtmscore for hit in found) > 0.95
