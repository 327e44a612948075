"""Genomes against strains and alleles: insertions, gap costs, the fast preset, and queries with many loci."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kinseek
from helpers import hits, random_dna, reverse_complement, run, substituted, table
from kinseek.mmseqs import keywords

STRANDS = pytest.mark.parametrize("strand", [str, reverse_complement])
PRESETS = pytest.mark.parametrize("preset", [None, "fast"])


@pytest.fixture
def rng():
    return np.random.default_rng(28)


def fasta(records):
    return "".join(f">{name}\n{letters}\n" for name, letters in records.items())


def diverged(bases, share, rng):
    return substituted(bases, rng.choice(len(bases), round(share * len(bases)), replace=False))


@STRANDS
@PRESETS
@pytest.mark.parametrize("element", ["C" * 300, "N" * 500, random_dna(768, np.random.default_rng(1))], ids=len)
def test_the_parts_around_an_insertion_pass_where_the_whole_fails(strand, preset, element, rng):
    left, right = random_dna(990, rng) + "A" * 10, "T" * 10 + random_dna(1190, rng)
    gene, contig = left + right, {"contig": random_dna(300, rng) + left + element + right + random_dna(300, rng)}
    (whole,) = hits({"gene": strand(gene)}, contig, preset=preset)
    assert (whole.alnlen, whole.gapopen) == (2200 + len(element), 1)
    parts = hits({"gene": strand(gene)}, contig, preset=preset, min_seq_id=0.9)
    assert [(part.nident, part.fident) for part in parts] == [(1200, 1), (1000, 1)]
    assert [(part.tstart, part.tend) for part in parts] == [(1301 + len(element), 2500 + len(element)), (301, 1300)]
    assert len(hits({"gene": strand(gene)}, contig, preset=preset, min_seq_id=0.7)) == 1
    assert not hits({"gene": strand(gene)}, contig, preset=preset, min_seq_id=0.9, coverage=0.8, cov_mode=2)


def test_an_ordinary_deletion_is_not_cut_to_pass_the_identity(rng):
    gene = random_dna(600, rng)
    assert not hits({"q": gene[:300] + gene[330:]}, {"t": gene}, min_seq_id=0.99)


def plain_parts(hit):
    """The score and the aligned target letters of each part of a hit, column by column."""
    parts, total, best, start, stop = [], 0, 0, 0, 0
    steps = [(m.start(), m.end()) for m in re.finditer("I+|D+|M", "".join(op * int(n) for n, op in runs_of(hit)))]
    for first, last in [*steps, (hit.alnlen, hit.alnlen + 99)]:
        letters = hit.qaln[first:last] + hit.taln[first:last]
        if "-" in letters or not letters:
            total -= 5 + 2 * (last - first)
        else:
            start = first if total == 0 else start
            total += -1 if "N" in letters else 2 if letters[0] == letters[1] else -3
            best, stop = (total, last) if total > best else (best, stop)
        if total <= 0 or total < best - 79:
            parts += [(best, hit.taln[start:stop])] if best else []
            total = best = 0
    return parts


def runs_of(hit):
    return re.findall(r"(\d+)(\D)", hit.cigar)


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.lists(st.sampled_from([1, 30, 37, 38, 200, -38, -200, "N"]), min_size=1, max_size=12))
def test_parts_follow_their_definition(seed, edits):
    rng = np.random.default_rng(seed)
    query = target = random_dna(600, rng)
    for edit in edits:
        extra, shared = random_dna(120 if edit == "N" else abs(edit), rng), random_dna(600, rng)
        in_query, in_target = (extra, "N" * 120) if edit == "N" else (extra, "") if edit > 0 else ("", extra)
        query, target = query + in_query + shared, target + in_target + diverged(shared, 0.005, rng)
    (whole,) = hits({"q": query}, {"t": target}, evalue=1e-20)
    least = whole.fident + 1e-6
    found = hits({"q": query}, {"t": target}, evalue=1e-20, min_seq_id=least)
    passing = [
        (score, letters)
        for score, letters in plain_parts(whole)
        if score > 200 and identity_of(whole, letters) >= least
    ]
    assert sorted((hit.raw, hit.taln) for hit in found) == sorted(passing)


def identity_of(hit, target_letters):
    query_letters = hit.qaln[hit.taln.index(target_letters) :]
    return sum(map(str.__eq__, query_letters, target_letters)) / len(target_letters)


def test_a_hit_may_have_more_parts_than_runs(rng):
    pieces = [random_dna(400, rng) for _ in range(8)]
    found = hits({"q": ("A" * 150).join(pieces)}, {"t": ("N" * 150).join(pieces)}, min_seq_id=0.9)
    assert [hit.alnlen for hit in found] == [400] * 8


@PRESETS
def test_strains_with_many_insertions_match_over_their_shared_bases(preset, rng):
    pieces = [random_dna(3000, rng) for _ in range(20)]
    other = "".join(diverged(piece, 0.02, rng) + random_dna(int(rng.integers(100, 900)), rng) for piece in pieces)
    found = hits({"one": "".join(pieces)}, {"other": other}, preset=preset, min_seq_id=0.95)
    assert len(found) == 20 and sum(hit.alnlen for hit in found) > 59_800


def test_a_changed_codon_has_no_gaps_except_at_mmseqs2s_costs(rng, write, tmp_path):
    left, right = random_dna(300, rng) + "GAT", "AAC" + random_dna(300, rng)
    query, target = {"allele": left + "ACG" + right}, {"contig": left + "CGT" + right}
    assert table(query, target, "mismatch,gapopen") == "3\t0\n"
    for flags, gaps in (([], 2), (["--gap-open", "aa:11"], 2), (["--gap-open", "aa:11,nucl:7"], 0)):
        assert hits(query, target, **keywords(flags, kinseek.search))[0].gapopen == gaps
    run("easy-search", write("q.fna", fasta(query)), write("t.fna", fasta(target)), tmp_path / "out", tmp_path)
    assert (tmp_path / "out").read_text().split()[5] == "2"


@STRANDS
def test_the_fast_preset_finds_28_identical_bases_wherever_they_lie(strand, rng):
    genome = random_dna(20_000, rng)
    queries = {
        f"{i}_{j}": strand(random_dna(60 + i, rng) + genome[1200 * j + j :][:28] + random_dna(60, rng))
        for i in range(8)
        for j in range(6)
    }
    assert {hit.query for hit in hits(queries, {"genome": genome}, preset="fast", mask=False)} == set(queries)


def test_other_seeds_outrank_those_of_the_fast_preset(rng):
    gene = random_dna(900, rng)
    query, target = {"q": substituted(gene, range(2, 900, 12))}, {"t": gene}
    assert not hits(query, target, preset="fast")
    for options in ({"sensitivity": 5}, {"kmer_length": 11}, {"word_size": 11}):
        assert hits(query, target, preset="fast", **options)
    for options in ({"word_size": 7}, {"word_size": 20, "kmer_length": 11}):
        with pytest.raises(kinseek.OptionError, match="--word-size"):
            hits(query, target, **options)


@pytest.fixture
def typing(rng):
    """An assembly with four loci, two of which adjoin, and more alleles of each than a list has room for."""
    loci = [random_dna(length, rng) for length in (500, 300, 450, 200)]
    alleles = {f"{n}_{k}": diverged(locus, 0.015, rng) for n, locus in enumerate(loci) for k in range(480)}
    own = ["0_7", "1_479", "2_250", "3_470"]
    genes, spacer = [alleles[name] for name in own], random_dna(3000, rng)
    return spacer + genes[0] + genes[1] + spacer[::-1] + reverse_complement(genes[2]) + genes[3], alleles, own


@PRESETS
def test_every_locus_gets_its_best_alleles_and_a_warning(preset, typing, caplog):
    assembly, alleles, own = typing
    found = hits({"assembly": assembly}, alleles, preset=preset)
    assert {hit.target for hit in found if hit.fident == hit.tcov == 1} == set(own)
    assert "1 query filled --max-seqs 300" in caplog.text
    assert all(300 <= sum(hit.target[0] == locus for hit in found) < 450 for locus in "0123")
    assert {
        hit.target for hit in hits({"assembly": assembly}, alleles, preset=preset, min_seq_id=1, coverage=1, cov_mode=1)
    } == set(own)


def test_loci_within_the_limit_lose_nothing_and_need_no_warning(typing, caplog):
    assembly, alleles, _ = typing
    fewer = {name: bases for name, bases in alleles.items() if int(name[2:]) < 250}
    assert {hit.target for hit in hits({"assembly": assembly}, fewer)} == set(fewer)
    assert "filled" not in caplog.text


def test_the_loci_depend_on_neither_shards_nor_other_queries(typing, monkeypatch):
    assembly, alleles, _ = typing
    alone = table({"assembly": assembly}, alleles)
    monkeypatch.setattr("kinseek_plugins.dna.prefilter.WordPrefilter.shard_residues", lambda *_: 100_000)
    among = table({"gene": alleles["0_1"], "assembly": assembly, "primer": assembly[3000:3012]}, alleles, threads=1)
    assert alone == "".join(line for line in among.splitlines(keepends=True) if line.startswith("assembly"))


def test_a_given_max_seqs_counts_for_the_whole_query(typing, write, tmp_path):
    assembly, alleles, _ = typing
    assert len(hits({"assembly": assembly}, alleles, max_seqs=300, strand="forward")) == 300
    with kinseek.Searcher(alleles, strand="forward") as searcher:
        assert [len(next(iter(searcher.search({"a": assembly}, max_seqs=n))).hits) > 300 for n in (300, None)] == [
            False,
            True,
        ]
    inputs = write("q.fna", fasta({"assembly": assembly})), write("t.fna", fasta(alleles))
    run("easy-search", *inputs, tmp_path / "out", tmp_path, "--strand", "1")
    assert len((tmp_path / "out").read_text().splitlines()) == 300


@STRANDS
@PRESETS
@pytest.mark.parametrize("size", range(30, 62, 4))
@pytest.mark.parametrize("place", [35, 41, 859, 865])
def test_the_short_end_of_a_gene_is_found_beside_an_insertion(strand, preset, size, place, rng):
    gene = random_dna(900, rng)
    contig = random_dna(300, rng) + gene[:place] + random_dna(size, rng) + gene[place:] + random_dna(300, rng)
    found = hits({"gene": gene}, {"contig": strand(contig)}, preset=preset)
    covered = [at for hit in found for at in range(min(hit.qstart, hit.qend), max(hit.qstart, hit.qend) + 1)]
    assert len(set(covered)) == 900 and len(covered) < 920


def test_the_recipes_for_typing(rng):
    loci = {name: random_dna(600, rng) for name in ("exact", "new", "cut")}
    upstream = random_dna(60, rng)
    alleles = {f"{name}_{n}": diverged(bases, 0.005 * n, rng) for name, bases in loci.items() for n in range(3)}
    alleles["exact_longer"] = upstream + substituted(loci["exact"], [300])
    parts = upstream + loci["exact"], reverse_complement(substituted(loci["new"], [99])), loci["cut"][:350]
    contig, best = random_dna(900, rng).join(parts), {"range_culling": True, "max_accept": 1}
    assert [hit.target for hit in hits(contig, alleles, min_seq_id=1, coverage=1, cov_mode=1, **best)] == ["exact_0"]
    nearest = [(hit.target, hit.nident, hit.tlen) for hit in hits(contig, alleles, **best)]
    assert nearest == [("exact_longer", 659, 660), ("new_0", 599, 600), ("cut_0", 350, 600)]
