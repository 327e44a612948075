"""Aligning listed pairs, copying records, filtering saved hits, resuming a clustering, and the options that came with them."""

import io

import numpy as np
import pytest

import kinseek
from helpers import (
    QUERIES,
    STRUCTURES,
    TARGETS,
    assert_refused,
    fasta_text,
    hits,
    mutate,
    random_proteins,
    read_fasta,
    run,
)
from kinseek.workflows.clustering.comparing import Comparer


def flat(results):
    return [hit for result in results for hit in result.hits]


def test_listed_pairs_get_the_hits_of_a_search(write, tmp_path):
    expected = hits(QUERIES, TARGETS)
    kinseek.search(QUERIES, TARGETS).write(table := tmp_path / "hits.tsv", format="tsv")
    by_index = {query: [hit.tindex for hit in expected if hit.qindex == query] * 2 for query in range(4)}
    for pairs in (table, [(hit.query, hit.target) for hit in expected[::-1]], by_index):
        assert flat(kinseek.align_pairs(QUERIES, TARGETS, pairs)) == expected
    listed = write("pairs.csv", "".join(f'"{hit.query}","{hit.target}"\r\n' for hit in expected))
    assert run("align", QUERIES, TARGETS, listed).stdout == run("search", QUERIES, TARGETS).stdout


def test_unrelated_pairs_are_aligned_and_absent_ids_are_counted():
    proteins = random_proteins(3, (80, 90), 1)
    results = kinseek.align_pairs(proteins, proteins, [("random0", "random1"), ("x", "random1"), ("random2", "y")])
    assert [(hit.query, hit.target) for hit in flat(results)] == [("random0", "random1")]
    assert results.report.counts["absent_ids"] == 2
    with pytest.raises(kinseek.InputError, match="not between 0 and 2"):
        flat(kinseek.align_pairs(proteins, proteins, {0: [3]}))


def test_listed_pairs_of_structures_and_of_profiles():
    expected = hits(STRUCTURES, STRUCTURES, evalue=0.01, aligner="tmalign")
    pairs = [(hit.query, hit.target) for hit in expected]
    assert flat(kinseek.align_pairs(STRUCTURES, STRUCTURES, pairs, aligner="tmalign")) == expected
    profiles = [kinseek.Profile.from_result(result) for result in kinseek.search(QUERIES, TARGETS)]
    expected = hits(TARGETS, profiles)[::2]
    assert (
        flat(kinseek.align_pairs(TARGETS, profiles, [(h.query, h.target) for h in expected], evalue=0.001)) == expected
    )


def test_max_accept_finds_the_best_among_pairs_without_scores():
    (query,), rng = random_proteins(1, (200, 201), 2).values(), np.random.default_rng(20)
    targets = {f"far{n}": mutate(query, 0.5, rng) for n in range(70)} | {"near": mutate(query, 0.05, rng)}
    assert [hit.target for hit in hits({"q": query}, targets, prefilter="none", max_accept=1)] == ["near"]


def test_indices_count_through_all_batches_and_skip_empty_records():
    proteins = random_proteins(300, (100, 200), 3)
    found = hits({"empty": "", **proteins}, proteins, evalue=1e-20, sensitivity=1)
    assert [(hit.qindex, hit.tindex) for hit in found] == [(n, n) for n in range(300)]


def test_identity_modes_and_the_least_length():
    for mode, length in ((0, lambda hit: hit.alnlen), (1, lambda hit: min(hit.qlen, hit.tlen)), (2, lambda hit: max(hit.qlen, hit.tlen))):  # fmt: skip
        found = hits(QUERIES, TARGETS, seq_id_mode=mode)
        assert all(hit.fident == hit.nident / length(hit) for hit in found)
        assert hits(QUERIES, TARGETS, seq_id_mode=mode, min_seq_id=0.4) == [hit for hit in found if hit.fident >= 0.4]
    assert [] != hits(QUERIES, TARGETS, min_aln_len=160) == [hit for hit in hits(QUERIES, TARGETS) if hit.alnlen >= 160]


def test_self_matches_pass_any_threshold():
    proteins = {"short": "MKVW", **random_proteins(2, (80, 90), 4)}
    found = hits({**proteins, "other": "MKVW"}, proteins, evalue=1e-30, min_aln_len=50, add_self_matches=True)
    assert [(hit.query, hit.target, hit.fident) for hit in found] == [(name, name, 1) for name in proteins]


@pytest.mark.parametrize("alphabet, letters", [("protein", "ACDEFGHIKLMNPQRSTVWY"), ("dna", "ACGT")])
def test_lower_case_hides_targets_from_the_prefilter_only(alphabet, letters, tmp_path):
    text = "".join(np.random.default_rng(5).choice(list(letters), 400))
    targets = {"hidden": text.lower(), "half": text[:200] + text[200:].lower()}
    options = {"alphabet": alphabet, "sensitivity": 4, "evalue": 1e-20}
    assert len(hits({"q": text}, targets, **options)) == 2
    database = kinseek.Database.create(tmp_path / "t.h5", targets, alphabet=alphabet, mask_lower_case=True)
    for given, mask in ((targets, 0), (targets, 1), (database, 1)):
        (hit,) = hits({"q": text}, given, mask_lower_case=True, mask=mask, **options)
        assert (hit.target, hit.alnlen, hit.fident) == ("half", 400, 1)
    assert [records.letters()[1] for records in kinseek.read_records(targets, mask_lower_case=True)] == [
        targets["half"]
    ]
    with pytest.raises(kinseek.OptionError, match="createdb"):
        hits({"q": text}, kinseek.Database.create(tmp_path / "u.h5", targets), mask_lower_case=True)


def test_a_subset_keeps_the_order_and_counts_absent_ids(write, tmp_path):
    records = read_fasta(TARGETS)
    chosen = list(records)[5:1:-1]
    listed = write("ids.txt", "".join(f">{name} more\r\n" for name in [*chosen, "absent"]).encode("utf-16"))
    process = run("subset", TARGETS, listed, "-o", tmp_path / "some.fa")
    assert (
        list(read_fasta(tmp_path / "some.fa").items()) == list(records.items())[2:6] and b"lacks 1 id" in process.stderr
    )
    assert kinseek.subset(TARGETS, chosen, io.BytesIO(), invert=True) == len(records) - 4
    for listed in (write("odd.txt", "a;size=1,2\n"), write("odd.csv", '"a;size=1,2",7\n')):
        assert kinseek.subset({"a": "MKV", "a;size=1,2": "MKL"}, listed, found := io.BytesIO()) == 1
        assert found.getvalue() == b">a;size=1,2\nMKL\n"
    assert_refused(run("subset", TARGETS, write("none.txt", "x\n"), "-o", tmp_path / "x.h5"), "no record is chosen")


def test_a_subset_of_a_database_keeps_coordinates_and_taxa(write, tmp_path):
    write("dump/nodes.dmp", "".join(f"{n}\t|\t1\t|\tgenus\t|\n" for n in range(1, 99)))
    write("dump/names.dmp", "".join(f"{n}\t|\tt{n}\t|\t\t|\tscientific name\t|\n" for n in range(1, 99)))
    ids = [name for records in kinseek.read_records(STRUCTURES) for name in records.headers.first_words()]
    taxa = write("map", "".join(f"{name}\t{n + 2}\n" for n, name in enumerate(ids)))
    whole = kinseek.Database.create(tmp_path / "all.h5", STRUCTURES, taxdump=tmp_path / "dump", taxon_map=taxa)
    assert kinseek.subset(whole, ids[1::2], part := tmp_path / "part.h5") == len(ids[1::2])

    def described(target):
        return {(h.query, h.target, h.tca, h.t3di, h.tset, h.taxid) for h in hits(STRUCTURES, target, evalue=1e-5)}

    assert set() != described(part) >= {row for row in described(whole) if row[1] in ids[1::2]}
    assert kinseek.Taxonomy(part).record_taxids.tolist() == list(range(3, len(ids) + 2, 2))


@pytest.mark.parametrize("format, columns", [("tab", None), ("tsv", None), ("blast6", None), ("tab", "target,query,alnlen,evalue,pident")])  # fmt: skip
def test_filtering_a_table_equals_searching_with_the_thresholds(format, columns, tmp_path):
    thresholds, written = {"evalue": 1e-12, "min_seq_id": 0.35, "min_aln_len": 150}, {"format_output": columns} if columns else {}  # fmt: skip
    kinseek.search(QUERIES, TARGETS).write(saved := tmp_path / "all", format=format, **written)
    kinseek.search(QUERIES, TARGETS, **thresholds).write(expected := io.BytesIO(), format=format, **written)
    count = kinseek.filter_hits(saved, found := io.BytesIO(), columns=columns, **thresholds)
    assert found.getvalue() == expected.getvalue() and 0 < count < len(hits(QUERIES, TARGETS))
    assert kinseek.filter_hits(saved, io.BytesIO(), columns=columns, max_accept=1) == 4
    assert_refused(run("filter", saved, "-c", 0.5, *(["--columns", columns] if columns else [])), "lacks the columns")


def test_a_clustering_goes_on_after_a_failure(write, tmp_path, monkeypatch):
    rng = np.random.default_rng(60)
    families = random_proteins(20, (100, 200), 6).items()
    path = write(
        "in.fa", fasta_text({f"{n}_{k}": mutate(text, 0.12 * k, rng) for n, text in families for k in range(5)})
    )
    expected, search, calls = list(kinseek.cluster(path, min_seq_id=0.3, sensitivity=6)), Comparer._search, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == fatal:
            raise KeyboardInterrupt
        return search(*arguments)

    monkeypatch.setattr(Comparer, "_search", counted)
    fatal = 0
    kinseek.cluster(path, min_seq_id=0.3, sensitivity=6)
    whole = fatal = len(calls)
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        kinseek.cluster(path, min_seq_id=0.3, sensitivity=6, resume=tmp_path / "out")
    with pytest.raises(kinseek.OptionError, match="--min-seq-id changed"):
        kinseek.cluster(path, min_seq_id=0.4, sensitivity=6, resume=tmp_path / "out")
    assert list(kinseek.cluster(path, min_seq_id=0.3, sensitivity=6, resume=tmp_path / "out", threads=1)) == expected
    assert whole > 1 and len(calls) == whole + 1 and not (tmp_path / "out.resume").exists()


def test_a_shorter_mask_period_leaves_repeated_domains_unmasked(tmp_path):
    (unit, flank), rng = random_proteins(2, (35, 36), 7).values(), np.random.default_rng(70)
    query, targets = {"q": flank + unit + flank[::-1]}, {"t": "".join(mutate(unit, 0.1, rng) for _ in range(12))}
    usual, short = (kinseek.Database.create(tmp_path / f"{n}.h5", targets, mask_period=n) for n in (48, 16))
    short.create_index()
    short.append({"more": flank})
    masked = [np.count_nonzero(each._internal.records.arrays["tracks/aa"] >= 128) for each in (usual, short)]
    assert (
        masked[0] > 300 and masked[1] == 0 and short.info()["mask_period"] == 16 and "mask_period" not in usual.info()
    )
    assert (
        hits(query, short, sensitivity=4) == hits(query, targets | {"more": flank}, sensitivity=4, mask_period=16) != []
    )
