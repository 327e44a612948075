import gzip
import re
import shutil
import subprocess

import numpy as np
import pytest

import kinseek
from helpers import (
    ROOT,
    TARGETS,
    assert_refused,
    fasta_text,
    hits,
    mutate,
    random_dna,
    random_protein,
    random_proteins,
    reverse_complement,
    run,
    table,
)
from kinseek_alphabets import AMINO_ACIDS
from kinseek_alphabets.readers import hmmer

FAMILIES = ROOT / "examples/families.hmm"
"""hmmbuild made these two models from parts of the example proteins."""
TEXT = FAMILIES.read_text()
COLUMNS = "qheader,target,qstart,tstart,cigar,evalue"
needs_hmmer = pytest.mark.skipif(not shutil.which("hmmsearch"), reason="HMMER is not on PATH")


def test_names_and_emissions_are_read():
    ruvc, nrdi = kinseek.Profile.read(FAMILIES)
    assert (ruvc.header, nrdi.header, len(ruvc)) == (
        "RuvC KS00001.1 The start of RuvC",
        "NrdI",
        int(re.search(r"LENG +(\d+)", TEXT)[1]),
    )
    costs = np.array(re.search(r"(?m)^ +7 +(.*)", TEXT)[1].split()[:20], float)
    assert ruvc.bits()[6] == pytest.approx(np.log2(np.exp(-costs) / AMINO_ACIDS.frequencies[:20]), abs=1 / 16 + 1e-4)
    assert ruvc.consensus.startswith("ILGIDPG", 2)


def test_a_file_its_profiles_and_its_database_search_alike(tmp_path):
    expected = table(FAMILIES, TARGETS, COLUMNS)
    run("profile", FAMILIES, "-o", tmp_path / "profile.h5", check=True)
    kinseek.Database.create(tmp_path / "createdb.h5", FAMILIES)
    for query in (list(kinseek.Profile.read(FAMILIES)), tmp_path / "profile.h5", tmp_path / "createdb.h5"):
        assert table(query, TARGETS, COLUMNS) == expected
    assert {line.split()[0] for line in expected.splitlines()} == {"RuvC", "NrdI"}
    as_targets = {(hit.target, hit.query) for hit in hits(TARGETS, FAMILIES, evalue=1e-6)}
    assert as_targets == {(hit.query, hit.target) for hit in hits(FAMILIES, TARGETS)}


@pytest.mark.parametrize(
    "variant",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\n\n").rstrip(),
        TEXT.encode("utf-16"),
        "# a comment\n" + TEXT.replace("//\nHMMER3/f", "//\n\ufeffHMMER3/b"),
        re.sub(r" +COMPO.*\n", "", TEXT),
        re.sub(r"(?m) +\d+ \w x - -$", "", TEXT),
    ],
    ids=["gzip", "crlf", "cr", "blank lines", "utf-16", "joined", "no COMPO", "no annotation"],
)
def test_variants_are_read_alike(variant, write, monkeypatch):
    expected = table(FAMILIES, TARGETS, COLUMNS)
    monkeypatch.setattr(hmmer, "_CHUNK_BYTES", 499)
    monkeypatch.setattr(hmmer, "_BATCH_POSITIONS", 1)
    assert variant != TEXT and table(write("variant", variant), TARGETS, COLUMNS) == expected


def changed_line(pattern, change):
    lines = TEXT.splitlines()
    index = next(index for index, line in enumerate(lines) if re.match(pattern, line))
    return "\n".join([*lines[:index], change(lines[index]), *lines[index + 1 :]]), f"line {index + 1}"


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        (TEXT[:-400], "model NrdI", "truncated"),
        (TEXT[:100], "model RuvC", "truncated"),
        (TEXT.replace("HMMER3/f", "HMMER2.0"), "line 1", "hmmconvert"),
        (TEXT.replace("LENG  ", "LENG  1", 1), "model RuvC", "LENG"),
        (TEXT.replace("LENG  ", "LENG  -", 1), "model RuvC", "LENG"),
        (TEXT.replace("NAME  RuvC\n", ""), "line 1", "NAME"),
        (TEXT.replace("   W   ", "   Z   ", 1), "model RuvC", "letters"),
        (TEXT + "more\n", f"line {TEXT.count(chr(10)) + 1}", "HMMER3"),
        (*changed_line(r" +5 ", lambda line: line.replace(".", ",")), "20 match emissions"),
        (*changed_line(r" +5 ", lambda line: line[:60]), "20 match emissions"),
        (*changed_line(r" +5 ", lambda line: re.sub(r"\d\.", "0.", line)), "add up to 1"),
    ],
    ids=range(11),
)
def test_damage_is_located(text, place, cause, write):
    with pytest.raises(kinseek.InputError, match=f"bad.hmm.*{place}.*{cause}"):
        hits(write("bad.hmm", text), TARGETS)


def test_hmms_do_not_mix_with_other_profiles(write, tmp_path):
    alignment = write("one.afa", ">a\nMKVLEDWQ\n>b\nMKILEDWQ\n")
    assert_refused(run("profile", FAMILIES, alignment, "-o", tmp_path / "mixed.h5"), "HMMs")
    run("profile", FAMILIES, alignment, "--preset", "remote", "-o", tmp_path / "mixed.h5", check=True)
    assert len(kinseek.Database.open(tmp_path / "mixed.h5")) == 3


def test_gap_costs_come_from_the_transitions(write):
    first = TEXT[: TEXT.index("//") + 3].splitlines()
    consensus = next(kinseek.Profile.read(FAMILIES)).consensus
    targets = {str(at): consensus[:at] + "SSS" + consensus[at:] for at in (15, 25)}
    for at in targets:
        lines, row = list(first), next(index for index, line in enumerate(first) if line.split()[0] == at) + 2
        lines[row] = "0.69315 0.69315 * 0.69315 0.69315 0.0 *"
        best, other = hits(write(f"{at}.hmm", "\n".join(lines)), targets)
        assert best.target == at and best.bits > other.bits + 1


def test_weak_copies_of_a_domain_add_up_as_a_query_and_not_as_a_target():
    rng, domain = np.random.default_rng(5), next(kinseek.Profile.read(FAMILIES))
    copies = [mutate(domain.consensus, 0.5, rng) + random_protein(70, rng) for _ in range(4)]
    found = hits(domain, {"all": "".join(copies), **dict(zip("abcd", copies, strict=True))}, evalue=1)
    bits = {hit.target: hit.bits for hit in reversed(found)}
    assert sum(hit.target == "all" for hit in found) == 3  # The fourth is too weak alone.
    assert bits.pop("all") > max(bits.values()) + 20
    each = hits({"all": "".join(copies)}, domain, evalue=1)
    assert len(each) == 4 and each[0].bits < max(bits.values()) + 3


def test_tandem_copies_are_not_hidden_by_masking():
    _, domain = kinseek.Profile.read(FAMILIES)
    targets = {**random_proteins(50, (100, 300), seed=1), "tandem": (domain.consensus * 13)[15:-15]}
    assert [hit.target for hit in hits(domain, targets, max_seqs=3)] == ["tandem"] * 13


@needs_hmmer
def test_hmmsearch_agrees(tmp_path, write):
    rng, targets = np.random.default_rng(1), random_proteins(200, (50, 400), seed=1)
    for profile in kinseek.Profile.read(FAMILIES):
        for n in range(100):
            relative = mutate(profile.consensus, rng.uniform(0.2, 0.7), rng)
            relative = relative[:15] + random_protein(rng.integers(4), rng) + relative[15:]
            targets[f"{profile.name}{n}"] = random_protein(50, rng) + relative + random_protein(80, rng)
    path = write("targets.fasta", fasta_text(targets))
    subprocess.run(["hmmsearch", "--tblout", tmp_path / "hits", FAMILIES, path], check=True, capture_output=True)
    rows = [line.split() for line in (tmp_path / "hits").read_text().splitlines() if not line.startswith("#")]
    theirs = {(row[2], row[0]): float(row[4]) for row in rows if float(row[4]) <= 1e-5}
    ours = {(hit.query, hit.target): hit.evalue for hit in hits(FAMILIES, path)}
    assert len(theirs) > 50 and len(theirs.keys() - ours.keys()) <= 1
    assert all(target.startswith(query) for query, target in ours)
    assert np.corrcoef(np.log([(theirs[pair], ours[pair]) for pair in theirs.keys() & ours.keys()]).T)[0, 1] > 0.97


@needs_hmmer
@pytest.mark.parametrize("letters", ["dna", "rna"])
def test_models_of_nucleotides(letters, tmp_path, write):
    rng = np.random.default_rng(1)
    gene = random_dna(120, rng)
    alignment = write("gene.afa", fasta_text({"a": gene, "b": gene[:50] + "ACGT" + gene[54:]}))
    subprocess.run(["hmmbuild", f"--{letters}", tmp_path / "gene.hmm", alignment], check=True, capture_output=True)
    target = random_dna(300, rng) + reverse_complement(gene) + random_dna(99, rng)
    (hit,) = hits(tmp_path / "gene.hmm", {"t": target}, evalue=1e-6)  # This gene is a little like its other strand.
    assert hit.query == "gene" and sorted([hit.tstart, hit.tend]) == [301, 420]
