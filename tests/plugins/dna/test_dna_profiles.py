import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest

import kinseek
from helpers import fasta_text, hits, random_dna, reverse_complement, skewed_dna, substituted, table
from kinseek import Profile
from kinseek.profiles.gaps import gap_probabilities
from kinseek.profiles.packed_rows import PackedRows
from kinseek_plugins.dna.hmms.prefilter import ProfilePrefilter

needs_hmmer = pytest.mark.skipif(not shutil.which("nhmmer"), reason="HMMER is not on PATH")


class InShards(ProfilePrefilter):
    def shard_residues(self, context, memory):
        return 9000


def family(ancestor, rng, share=0.3, count=60):
    return [substituted_at_random(ancestor, share, rng) for _ in range(count)]


def substituted_at_random(bases, share, rng):
    codes = np.array(["ACGT".index(base) for base in bases])
    return "".join(
        np.array(list("ACGT"))[(codes + (rng.random(len(codes)) < share) * rng.integers(1, 4, len(codes))) % 4]
    )


def wordless(ancestor):
    """Return a relative of 71% identity, without four equal bases in a row but with its ends intact."""
    return substituted(ancestor, [at for at in range(6, len(ancestor) - 6) if at % 10 in (0, 3, 7)])


def planted(copies, starts, length, rng):
    """Return a genome with the copies, of which every second is reversed, and the strand and the ends of each."""
    genome, places = list(random_dna(length, rng)), []
    for number, (copy, start) in enumerate(zip(copies, starts, strict=True)):
        genome[start : start + len(copy)] = reverse_complement(copy) if number % 2 else copy
        places.append((-1 if number % 2 else 1, start + 1, start + len(copy)))
    return "".join(genome), sorted(places)


def places_of(found):
    return sorted((hit.qframe, hit.tstart, hit.tend) for hit in found)


@pytest.fixture(scope="module")
def job():
    """The copies lie at both ends, side by side, and across the borders of pieces and of tasks."""
    rng = np.random.default_rng(1)
    ancestor = random_dna(160, rng)
    starts = [0, 4096 - 80, 20_000, 8192 - 3, 20_160, (1 << 19) - 70, 600_000 - 160]
    genome, places = planted([wordless(ancestor)] * len(starts), starts, 600_000, rng)
    return Profile.from_alignment(family(ancestor, rng), name="family"), {"genome": genome}, places


@pytest.mark.parametrize("options", [{}, {"prefilter": "none"}, {"max_accept": 100}, {"comp_bias_corr": False}])
def test_every_copy_is_a_hit_with_its_true_ends(job, options):
    profile, genome, places = job
    found = hits(profile, genome, **options)
    assert places_of(found) == places
    assert {(hit.cigar, min(hit.qstart, hit.qend)) for hit in found} == {("160M", 1)}


@pytest.mark.parametrize(
    "options", [{"aligner": "xdrop"}, {"preset": "fast"}, {"wrapped_scoring": True}, {"strand": "reverse"}]
)
def test_other_options_still_apply(job, options):
    profile, genome, places = job
    found = hits(profile, {"start": genome["genome"][:10_000]}, **options)
    wanted = [place for place in places if place[1] < 10_000 and (place[0] < 0 or "strand" not in options)]
    assert np.array(places_of(found)) == pytest.approx(np.array(wanted), abs=8)


def test_a_genome_finds_the_same_copies_among_profiles(job, tmp_path):
    profile, genome, places = job
    kinseek.Database.create(tmp_path / "profiles.h5", [profile])
    found = hits(genome, tmp_path / "profiles.h5")
    assert sorted((hit.qframe, *sorted([hit.qstart, hit.qend])) for hit in found) == places
    stored = hits(tmp_path / "profiles.h5", genome)
    assert sorted(hit.evalue for hit in found) == pytest.approx(sorted(hit.evalue for hit in stored), rel=0.01, abs=0)


def test_hits_depend_on_no_thread_batch_or_shard(job):
    profile, genome, _ = job
    rng = np.random.default_rng(2)
    others = [Profile.from_alignment(family(random_dna(size, rng), rng), name=f"p{size}") for size in (1, 33, 900)]
    alone = table(profile, genome, threads=1, evalue=10)
    assert alone in table([*others, profile, *others], genome, threads=3, evalue=10)
    contigs = {f"c{at}": genome["genome"][at : at + 7001] for at in range(0, 70_000, 7000)}
    assert table(profile, contigs, evalue=10) == table(profile, contigs, evalue=10, prefilter=InShards)
    reads = {f"read{at}": genome["genome"][at : at + 120] for at in range(3900, 4300, 20)}
    together = table(reads, [*others, profile], evalue=1)
    assert (
        together == "".join(table({name: bases}, [*others, profile], evalue=1) for name, bases in reads.items()) != ""
    )


def test_the_e_value_is_the_same_for_a_genome_and_its_contigs(job):
    profile, genome, _ = job
    contigs = {f"c{at}": genome["genome"][at : at + 500] for at in range(100_000, 600_000, 500)}
    whole, cut = (hits(profile, each) for each in (genome, {"long": genome["genome"][:100_000], **contigs}))
    evalues = [[hit.evalue for hit in found if hit.tstart == 20_001] for found in (whole, cut)]
    assert evalues[0] == pytest.approx(evalues[1], rel=1e-6, abs=0) and evalues[0]


def test_a_searcher_serves_sequences_and_profiles_in_turn(job):
    profile, genome, places = job
    for options in ({}, {"prefilter": "none"}):
        with kinseek.Searcher(genome, **options) as searcher:
            list(searcher.search({"plain": genome["genome"][30_000:30_100]}))
            assert places_of(next(searcher.search(profile)).hits) == places
            assert places_of(next(searcher.search(profile, evalue=1e-4)).hits) == places


def test_later_rounds_find_copies_without_a_word():
    rng = np.random.default_rng(3)
    ancestor = random_dna(200, rng)
    copies = [*family(ancestor, rng, 0.15, 12), wordless(ancestor)]
    genome, _ = planted(copies, range(0, 13_000, 1000), 13_000, rng)
    found = [hits({"q": ancestor}, {"g": genome}, num_iterations=rounds) for rounds in (1, 2)]
    assert [sorted(hit.tstart // 1000 for hit in each) for each in found] == [[*range(12)], [*range(13)]]


def test_a_profile_too_long_to_scan_is_seeded_by_words():
    rng = np.random.default_rng(9)
    replicon = random_dna(100_001, rng)
    (hit,) = hits(Profile.from_alignment([replicon]), {"t": substituted(replicon[500:3500], range(50, 2950, 20))})
    assert (hit.qstart, hit.cigar) == (501, "3000M")


def test_a_gap_lies_where_the_family_has_it_on_both_strands():
    rng = np.random.default_rng(4)
    left, loop, right = (random_dna(size, rng) for size in (60, 25, 60))
    rows = family(left + loop + right, rng, 0.2)
    profile = Profile.from_alignment(rows[:30] + [row[:60] + "-" * 25 + row[85:] for row in rows[30:]])
    genome = random_dna(500, rng) + left + right + random_dna(500, rng)
    (forward,), (reverse,) = (hits(profile, {"g": each}) for each in (genome, reverse_complement(genome)))
    assert forward.cigar == reverse.cigar == "60M25I60M"
    assert forward.evalue == pytest.approx(reverse.evalue, rel=0.01, abs=0)
    assert len(hits(profile, {"g": genome}, gap_open=100, gap_extend=50)) == 2


def test_gap_probabilities_count_inner_gaps_only():
    rows = ["AC--GTA", "ACTTGTA", "A----TA", "----GT-"]
    found = gap_probabilities(PackedRows.of(map(str.encode, rows)), np.array([*rows[0]]) != "-")
    assert found[0] == pytest.approx([0.4 / 23, 1.4 / 23, 0.65, 0.65])
    assert found[1] == pytest.approx([1.4 / 22, 0.4 / 22, 2.95 / 5, 2.95 / 4])


@pytest.mark.parametrize("length", [1, 3, 18])
def test_tiny_profiles_and_targets(length):
    motif = "GATTACAGCCTAGGTCAT"[:length]
    profile = Profile.from_alignment([motif] * 3, alphabet="dna")
    targets = {"one": "G", "own": motif, "unknown": "N" * 50, "long": "CCGTA" + motif + "AGGCT"}
    found = hits(profile, targets, target_type="dna")
    assert {hit.target for hit in found} == ({"own", "long"} if length == 18 else set())


def simple_repeats(rng):
    units = (random_dna(rng.integers(1, 5), rng) for _ in range(1500))
    return "".join((unit * 120)[: rng.integers(20, 120)] + random_dna(60, rng) for unit in units)


@pytest.mark.parametrize("gc", [0.5, 0.2, 0.8, None])
def test_e_values_are_honest_for_profiles_with_the_bias_of_the_targets(gc):
    rng = np.random.default_rng(5)
    tails = ["" if gc else random_dna(1 + n % 3, rng) * 25 for n in range(40)]
    ancestors = [skewed_dna(150, gc or 0.5, rng) + tail for tail in tails]
    profiles = [Profile.from_alignment(family(each, rng, 0.25, 20), name=f"p{n}") for n, each in enumerate(ancestors)]
    evalues = np.array(
        [
            hit.evalue
            for hit in hits(profiles, {"t": skewed_dna(200_000, gc, rng) if gc else simple_repeats(rng)}, evalue=1)
        ]
    )
    assert (5 if gc == 0.5 else 0) <= len(evalues) <= len(profiles)
    assert (evalues <= 1e-3).sum() == 0


def test_a_profile_of_a_simple_repeat_finds_it():
    rng = np.random.default_rng(6)
    genome = random_dna(5000, rng) + "TTAGGG" * 15 + random_dna(5000, rng)
    best = hits(Profile.from_alignment(family("TTAGGG" * 15, rng, 0.05)), {"g": genome})[0]
    assert 5001 <= best.tstart < best.tstart + 80 < best.tend <= 5090


def test_memory_does_not_grow_with_the_target(job, tmp_path):
    kinseek.Database.create(tmp_path / "long.h5", {"long": random_dna(30_000_000, np.random.default_rng(7))})
    with kinseek.Searcher(tmp_path / "long.h5", threads=1) as searcher:
        list(searcher.search(job[0]))
        tracemalloc.start()
        list(searcher.search(job[0]))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 5_000_000


@needs_hmmer
@pytest.mark.parametrize("letters", ["dna", "rna"])
def test_the_hits_of_nhmmer_are_found(letters, tmp_path, write):
    rng = np.random.default_rng(8)
    ancestor = random_dna(200, rng)
    alignment = write("family.afa", fasta_text({f"m{n}": row for n, row in enumerate(family(ancestor, rng))}))
    copies = [copy[:70] + copy[73:130] + "GATC" + copy[130:] for copy in family(ancestor, rng, 0.33, 40)]
    genome = write("genome.fna", fasta_text({"g": planted(copies, range(0, 400_000, 10_000), 400_000, rng)[0]}))
    model, listed = tmp_path / "family.hmm", tmp_path / "hits.tbl"
    subprocess.run(["hmmbuild", f"--{letters}", model, alignment], check=True, capture_output=True)
    subprocess.run(["nhmmer", "-E", "1e-5", "--tblout", listed, model, genome], check=True, capture_output=True)
    rows = [line.split() for line in listed.read_text().splitlines() if not line.startswith("#")]
    theirs = {int(row[6]) // 10_000: float(row[12]) for row in rows}
    ours = {hit.tstart // 10_000: hit.evalue for hit in hits(model, genome)}
    assert len(theirs) > 25 and theirs.keys() <= ours.keys()
    assert abs(np.median([np.log10(ours[copy] / theirs[copy]) for copy in theirs])) < 1.5


def test_the_default_limit_counts_for_each_stretch_and_any_cut_is_counted():
    rng = np.random.default_rng(20)
    gene = random_dna(1200, rng)
    reads = {f"read{n}": gene[n * 2 : n * 2 + 100] for n in range(550)}
    profile = Profile.from_alignment(family(gene, rng, 0.05, 5))
    for query, options in ((profile, {}), (gene, {"num_iterations": 2})):
        whole, cut = (kinseek.search(query, reads, max_seqs=limit, **options).collect() for limit in (None, 100))
        assert (len(whole[0].hits), whole.report.counts) == (550, {})
        assert (len(cut[0].hits), cut.report.counts) == (100, {"filled_max_seqs": 1})
    deep = kinseek.search(profile, {f"copy{n}": gene[:100] for n in range(320)}).collect()
    assert (len(deep[0].hits), deep.report.counts) == (300, {"filled_max_seqs": 1})


def test_a_contig_finds_the_profiles_of_all_its_loci():
    rng = np.random.default_rng(21)
    genes = {f"family{n}": random_dna(80, rng) for n in range(320)}
    profiles = [(name, Profile.from_alignment([gene])) for name, gene in genes.items()]
    assert {hit.target for hit in hits("".join(genes.values()), profiles, evalue=1e-9)} == set(genes)
    with pytest.raises(kinseek.OptionError, match="only sequences can search"):
        hits(profiles, Profile.from_alignment(["MKWCHYFPDERNQWCHMYF"]))
