"""Results that are kept, filtered, written and pickled; and what a script may pass to a search."""

import copy
import io
import pickle

import gemmi
import numpy as np
import pytest

import kinseek
from helpers import QUERIES, ROOT, STRUCTURES, TARGETS, gene_for, hits, random_dna, read_fasta, table

FORMATS = ["tab", "blast6", "jsonl", "pairwise", "html", "sam", "a3m", "stockholm", "parquet"]
RNG = np.random.default_rng(5)
GENES = {name: random_dna(50, RNG) + gene_for(letters, RNG) for name, letters in read_fasta(QUERIES).items()}


def written(results, **options):
    results.write(stream := io.BytesIO(), **options)
    return stream.getvalue()


def again(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("format", FORMATS)
def test_kept_results_are_written_as_the_search_would(format):
    expected, kept = (
        written(kinseek.search(QUERIES, TARGETS), format=format),
        kinseek.search(QUERIES, TARGETS).collect(),
    )
    assert written(kept, format=format) == written(kept, format=format) == expected
    if format not in ("sam", "parquet"):  # The header of SAM then lists only the targets with a hit.
        assert written(again(kept), format=format) == expected


@pytest.mark.parametrize(
    ("query", "target", "columns"),
    [
        (QUERIES, TARGETS, "mmseqs_bits pairwise"),
        (GENES, TARGETS, "qframe"),
        (QUERIES, GENES, "tframe"),
        (GENES, GENES, "qframe"),
        (STRUCTURES, STRUCTURES, "alntmscore lddt t3dialn tresstart tca"),
        (ROOT / "tests/fixtures/v1-annotated.h5", ROOT / "tests/fixtures/v1-annotated.h5", "taxid taxlineage"),
    ],
    ids=range(6),
)
def test_pickles_keep_every_column(query, target, columns):
    names = f"query target evalue qstart tend qaln taln qseq tseq theader qindex tindex qset tset {columns}".split()

    def values(some):
        return [[getattr(hit, name) for name in names] for hit in some]

    def fresh():
        return kinseek.search(query, target).collect()

    expected, kept = values(fresh().hits), again(fresh())
    assert expected and values(kept.hits) == values(again(kept).hits) == expected
    assert values(kinseek.ResultList(again(list(fresh()))).hits) == expected
    assert values(again(fresh().hits)) == values(copy.deepcopy(fresh().hits)) == expected
    assert values(again(fresh()[::-1])[::-1].hits) == expected
    assert written(kept, format_output=names) == written(kinseek.search(query, target), format_output=names)
    assert kept.report.survivors["filters"] == len(expected)


def test_only_a_list_takes_a_chromosome_into_its_pickle():
    genome = random_dna(300_000, RNG)
    kept = kinseek.search({f"r{at}": genome[at : at + 150] for at in range(0, 20_000, 1000)}, {"c": genome}).collect()
    assert len(pickle.dumps(list(kept))) < 20_000 and len(pickle.dumps(kept)) < 3 * len(genome)
    assert again(kept)[0].hits[0].taln == genome[:150] and again(kept[0]) == kept[0]
    with pytest.raises(AttributeError, match="pickle a ResultList"):
        again(kept[0]).hits[0].taln  # noqa: B018
    with pytest.raises(TypeError, match=r"collect\(\)"):
        pickle.dumps(kinseek.search(QUERIES, TARGETS))


def test_filtering_sorting_and_indexing():
    kept, first = kinseek.search(QUERIES, TARGETS).collect(), next(iter(read_fasta(QUERIES)))
    everything = list(kept.hits)
    assert written(kept.filter(lambda hit: hit.fident >= 0.6)).decode() == table(QUERIES, TARGETS, min_seq_id=0.6)
    assert written(kept.top(2)).decode() == table(QUERIES, TARGETS, max_accept=2)
    by_length = kept.sorted("tlen", reverse=True)
    assert by_length[first].hits == sorted(kept[0].hits, key=lambda hit: -hit.tlen) != kept[0].hits
    assert by_length.to_pandas("query, tlen").tlen.tolist() == [hit.tlen for hit in by_length.hits]
    assert by_length[1:3].to_arrow(["taln"]).to_pydict() == {"taln": [hit.taln for hit in by_length[1:3].hits]}
    assert kept.hits == everything and first in kept and "other" not in kept and f"{len(everything)} hits" in repr(kept)
    nothing = again(kept.filter(lambda _: False))
    assert (
        len(nothing) == len(kept) and not written(nothing) and nothing.to_pandas().empty and kept[:0].to_pandas().empty
    )


def test_results_of_several_searches_go_into_one_file(tmp_path):
    with kinseek.Searcher(TARGETS) as searcher:
        kept = kinseek.ResultList(next(searcher.search([query])) for query in read_fasta(QUERIES).items())
    assert written(kept).decode() == written(again(kept)).decode() == table(QUERIES, TARGETS)
    kept.write(tmp_path, format="a3m", per_query=True)
    assert len(list(tmp_path.iterdir())) == len(kept)
    database = kinseek.Database.create(tmp_path / "t.h5", TARGETS)
    apart = kinseek.ResultList(next(kinseek.search([query], database)) for query in read_fasta(QUERIES).items())
    assert written(again(apart)) == written(kept)
    with pytest.raises(kinseek.OutputError, match="also an input"):
        kept.write(TARGETS)
    with pytest.raises(kinseek.OptionError, match="different types"):
        written(kinseek.ResultList([*kept, *kinseek.search(GENES, GENES)]))


def test_write_takes_a_file_that_is_open_for_text(tmp_path):
    queries = {"é": next(iter(read_fasta(QUERIES).values()))}
    with (tmp_path / "hits").open("w", encoding="utf-8") as file:
        file.write("first\n")
        kinseek.search(queries, TARGETS).write(file)
        file.write("last\n")
    assert (tmp_path / "hits").read_text("utf-8") == f"first\n{table(queries, TARGETS)}last\n"
    with pytest.raises(kinseek.OutputError, match="'wb'"):
        kinseek.search(queries, TARGETS).write(io.StringIO(), format="parquet")


def test_a_notebook_shows_results_without_using_them_up():
    queries = {"<b>": next(iter(read_fasta(QUERIES).values()))}
    for search in (
        lambda: kinseek.search(queries, TARGETS),
        lambda: kinseek.search_alphabets(queries, TARGETS, alphabets=["protein"]),
    ):
        results = search()
        pages = [results._repr_html_(), results._repr_html_(), (kept := results.collect())._repr_html_()]
        assert all("&lt;b&gt;" in page and "<b>" not in page and kept.hits[0].target in page for page in pages)
        assert kept == list(search())


def test_joined_results_are_kept_too():
    def search():
        return kinseek.search_alphabets(STRUCTURES, STRUCTURES, alphabets=["protein", "3di"], evalue=1)

    kept, frame = search().collect(), search().to_pandas()
    assert {hit.alphabet for hit in kept.hits} == {"protein", "3di"} and frame.isna().any(axis=None)
    assert frame.evalue.tolist() == [hit.evalue for hit in kept.hits]
    assert np.array_equal(frame.evalue, 2 * frame[["evalue_protein", "evalue_3di"]].min(axis=1))
    assert kept.to_pandas("lddt_3di cigar").cigar.tolist() == [hit.best.cigar for hit in kept.hits]
    assert kept.in_alphabet("3di").hits == [hit.evidence["3di"] for hit in kept.hits if "3di" in hit.evidence]
    columns = "query,target,alphabet,cigar,evalue,tstart,taln"
    lines = [line.split("\t") for line in written(search(), format_output=columns).decode().splitlines()]
    residues = {hit.target: hit.tseq for hit in kept.in_alphabet("protein").hits}
    for line, hit in zip(lines, kept.hits, strict=True):
        assert line[:5] == [hit.query, hit.target, hit.alphabet, hit.best.cigar, f"{hit.evalue:.3E}"]
        assert line[6].replace("-", "") == residues[hit.target][hit.best.tstart - 1 : hit.best.tend]
    others = kept.filter(lambda hit: hit.query != hit.target).sorted("target")
    for format in ("tab", "pairwise", "a3m"):
        assert written(again(others), format=format) == written(others, format=format) != b""
    assert again(others) == others
    with pytest.raises(kinseek.OptionError, match="pickle a JoinedResultList"):
        written(kinseek.JoinedResultList(again(list(kept))))
    list(spent := search())
    with pytest.raises(kinseek.OptionError, match="read, written or closed"):
        spent.collect()


@pytest.mark.parametrize(
    "options",
    [
        {"evalue": 1e-50, "min_seq_id": 0.5, "ids": "accession"},
        {"max_seqs": 3},
        {"num_iterations": 2, "max_seq_id": 0.7, "evalue": 5},
        {"sensitivity": 1},
        {"aligner": "ungapped"},
        {"alt_ali": 2, "evalue": 100},
    ],
    ids=str,
)
def test_a_call_has_its_own_options(options):
    with kinseek.Searcher(TARGETS) as searcher:
        list(searcher.search(QUERIES, sensitivity=9))
        assert written(searcher.search(QUERIES, **options)).decode() == table(QUERIES, TARGETS, **options)
        assert (
            written(searcher.search(QUERIES)).decode() == table(QUERIES, TARGETS) != table(QUERIES, TARGETS, **options)
        )


def test_a_call_cannot_change_the_preparation():
    with kinseek.Searcher(GENES, gap_open=6) as searcher:
        assert next(searcher.search(GENES, gap_open=6)).hits
        for options, message in [
            ({"gap_open": 9}, "give it to Searcher"),
            ({"sensitivity": 2}, "give that to Searcher"),
            ({"evalu": 1}, "did you mean evalue"),
        ]:
            with pytest.raises(kinseek.OptionError, match=message):
                searcher.search(GENES, **options)


def test_progress_counts_the_queries():
    calls = []
    kinseek.search(TARGETS, QUERIES, progress=lambda *counts: calls.append(counts)).write(io.BytesIO())
    assert len(calls) > 1 and calls == sorted(set(calls)) and calls[-1] == (57, 57)
    with kinseek.Searcher(TARGETS) as searcher:
        list(searcher.search(QUERIES, progress=lambda *counts: calls.append(counts)))
    assert calls[-1] == (4, 4)


def test_bare_sequences_and_fasta_text_are_queries():
    sequences = list(read_fasta(QUERIES).values())
    named = {f"query_{number}": letters for number, letters in enumerate([*sequences, "MKV"], 1)}
    assert hits([*sequences, "MKV"], TARGETS) == hits(iter(named.values()), TARGETS) == hits(named, TARGETS)
    assert hits(sequences[0].lower(), TARGETS) == hits({"query_1": sequences[0]}, TARGETS)
    assert hits(sequences[0][:25], sequences[0])[0].target == "target_1"
    assert hits(QUERIES.read_text(), TARGETS) == hits(QUERIES, TARGETS)
    for query, target in (("MKV", TARGETS), (QUERIES, "SWISSPRT")):
        with pytest.raises(kinseek.InputError, match=r"No such file.*if it is a sequence"):
            hits(query, target)


def test_a_database_is_a_collection_of_records(tmp_path):
    database, sequences = kinseek.Database.create(tmp_path / "t.h5", TARGETS), read_fasta(TARGETS)
    name = list(sequences)[7]
    assert {record.id: record.sequence for record in database} == sequences
    assert database[name] == database[7] == database[7 - len(database)] == again(database[name]) != database[8]
    assert database[name.split("|")[1]].header.startswith(f"{name} ") and len(database[7]) == len(sequences[name])
    assert name in database and database[7] in database and "other" not in database and 7 not in database
    assert database[7].coordinates is None and database[7].tracks == {"aa": sequences[name]}
    assert hits(database[7], database) == hits({name: sequences[name]}, database)
    assert hits(QUERIES, list(database)) == hits(QUERIES, database)
    assert hits({"mine": database[7]}, database)[0].query == "mine"
    for key, error in (("other", KeyError), (len(database), IndexError)):
        with pytest.raises(error, match="has no record"):
            database[key]


@pytest.mark.parametrize(
    ("source", "options"),
    [(STRUCTURES, {}), (TARGETS, {"mask_lower_case": True}), (GENES, {}), (GENES, {"alphabet": "protein"})],
    ids=range(4),
)
def test_a_subset_is_the_database_of_its_records(tmp_path, source, options):
    database = kinseek.Database.create(tmp_path / "all.h5", source, **options)
    database.create_index(prefilter="kmer") if database.alphabet != "dna" else None
    chosen = list(database)[1::2]
    subset = database.subset([record.id for record in reversed(chosen)], tmp_path / "some.h5")
    subset.verify()
    direct = kinseek.Database.create(tmp_path / "direct.h5", chosen, **options)
    assert list(subset) == chosen and subset.info().keys() == direct.info().keys()
    assert hits(source, subset, **options) == hits(source, direct, **options) != []
    subset.append([database[0]], **options)
    assert len(subset) == len(chosen) + 1
    with pytest.raises(KeyError, match="no record other"):
        database.subset(["other"], tmp_path / "none.h5")


def test_a_record_of_a_structure_has_its_tracks_and_coordinates(tmp_path):
    path = STRUCTURES / "1emd_A.pdb.gz"
    (record,) = kinseek.Database.create(tmp_path / "s.h5", path)
    atoms = [
        residue["CA"][0].pos.tolist() for residue in gemmi.read_structure(str(path))[0][0] if residue.het_flag == "A"
    ]
    assert np.allclose(record.coordinates, atoms, atol=0.002)
    assert record.tracks.keys() == {"aa", "3di"} and record.sequence == record.tracks["aa"]
    assert kinseek.Database.create(tmp_path / "p.h5", path, alphabet="protein")[0] == record
    assert table(record, STRUCTURES, "target,evalue,lddt") == table(path, STRUCTURES, "target,evalue,lddt")
