import gzip
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import gemmi
import pytest
from Bio import PDB, SeqIO
from biotite.sequence import ProteinSequence
from biotite.structure.io import pdb

import kinseek
from helpers import QUERIES, ROOT, STRUCTURES, TARGETS, hits, read_fasta, table


def test_records_of_other_libraries_are_searched_as_their_files_are():
    expected, records = table(QUERIES, TARGETS), list(SeqIO.parse(QUERIES, "fasta"))
    assert table(SeqIO.parse(QUERIES, "fasta"), SeqIO.to_dict(SeqIO.parse(TARGETS, "fasta"))) == expected
    assert table({name: ProteinSequence(letters) for name, letters in read_fasta(QUERIES).items()}, TARGETS) == expected
    assert hits(records[0], TARGETS)[0].qheader == records[0].description
    assert hits(records[0].seq, TARGETS)[0].query == "record_1"
    with pytest.raises(kinseek.InputError, match="cannot read 5"):
        hits([5], TARGETS)


def test_structures_of_other_libraries_are_searched_as_their_files_are():
    path, columns = STRUCTURES / "1a5z_A.pdb.gz", "target,evalue,cigar,qresstart"
    with gzip.open(path, "rt") as one, gzip.open(path, "rt") as two:
        objects = (
            gemmi.read_structure(str(path)),
            PDB.PDBParser(QUIET=True).get_structure("x", one),
            pdb.PDBFile.read(two).get_structure(1),
        )
    for structure in objects:
        assert table(structure, STRUCTURES, columns) == table(path, STRUCTURES, columns)
    assert {hit.query for hit in hits({"mine": objects[0]}, STRUCTURES)} == {"mine"}


def test_results_convert_to_pandas_and_arrow():
    expected = hits(QUERIES, TARGETS)
    frame = kinseek.search(QUERIES, TARGETS).to_pandas()
    assert frame.cigar.tolist() == [hit.cigar for hit in expected] and frame.evalue.dtype == float
    assert kinseek.search(QUERIES, TARGETS).to_arrow(["qaln"]).to_pydict() == {"qaln": [hit.qaln for hit in expected]}
    last = list(kinseek.search(QUERIES, TARGETS))[-1]
    assert last.to_pandas(["target"]).target.tolist() == [hit.target for hit in last.hits]
    assert list(kinseek.search({"none": "MKWWCHHYF"}, TARGETS).to_pandas().columns) == list(frame.columns)


def test_notebooks_get_escaped_tables_and_alignments():
    (result,) = kinseek.search({"<b>": next(iter(read_fasta(QUERIES).values()))}, TARGETS)
    for page in (result._repr_html_(), result.hits[0]._repr_html_()):
        assert "&lt;b&gt;" in page and "<b>" not in page and result.hits[0].target in page
    assert result.hits[0].qaln[:60] in result.hits[0].pairwise and f"{len(result.hits)} hits" in repr(result)


@pytest.mark.parametrize("prefilter", ["gapless", "kmer"])
def test_threads_share_a_searcher(prefilter):
    queries = list(read_fasta(TARGETS).items())
    with kinseek.Searcher(TARGETS, prefilter=prefilter) as searcher, ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda query: next(searcher.search([query])).hits, queries))
    assert found == [result.hits for result in kinseek.search(TARGETS, TARGETS, prefilter=prefilter)]


def test_several_alphabets_keep_their_evidence_and_rank_together():
    names = ["protein", "3di"]
    alone = {
        name: {(hit.query, hit.target): hit for hit in hits(STRUCTURES, STRUCTURES, alphabet=name, evalue=1)}
        for name in names
    }
    results = list(kinseek.search_alphabets(STRUCTURES, STRUCTURES, alphabets=names, evalue=1))
    joined = {(hit.query, hit.target): hit for result in results for hit in result.hits}
    assert joined.keys() == {pair for found in alone.values() for pair, hit in found.items() if 2 * hit.evalue <= 1}
    assert len(joined) < len(alone["protein"] | alone["3di"])
    for pair, hit in joined.items():
        assert hit.evidence == {name: alone[name][pair] for name in names if pair in alone[name]}
        assert hit.evalue == 2 * min(each.evalue for each in hit.evidence.values())
    assert all([hit.evalue for hit in result.hits] == sorted(hit.evalue for hit in result.hits) for result in results)
    with pytest.raises(kinseek.OptionError, match="distinct alphabets"):
        kinseek.search_alphabets(QUERIES, TARGETS, alphabets="protein")


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("structure_search", "1emd_A: E "),
        ("several_alphabets", "d1cih__ - d1lfma_: combined"),
        ("alignment_for_prediction", ".a3m: "),
        ("rising_sensitivity", "k-mers: 5 of 39\nprofiles: 9 of 34"),
        ("annotate_proteome", "both: 2, sequence: 0, structure: 0, neither: 1"),
    ],
)
def test_the_example_scripts_run(script, printed, tmp_path):
    assert printed in subprocess.check_output(
        [sys.executable, ROOT / f"examples/scripts/{script}.py"], cwd=tmp_path, text=True
    )


@pytest.mark.parametrize("package", ["kinseek", "kinseek_alphabets", "kinseek_plugins", "kinseek_backends"])
def test_types_are_shipped(package):
    assert files(package).joinpath("py.typed").is_file()


def test_a_filtered_list_of_hits_is_what_is_used():
    result = next(kinseek.search(QUERIES, TARGETS))
    whole = kinseek.Profile.from_result(result)
    result.hits[:] = result.hits[1:2]
    assert result.to_pandas().target.tolist() == [result.hits[0].target]
    assert hits(kinseek.Profile.from_result(result), TARGETS) != hits(whole, TARGETS)


def test_spent_and_closed_results_raise():
    results = kinseek.search(QUERIES, TARGETS)
    assert not hasattr(next(results).hits[0], "lddt") and list(results)
    for again in (list, kinseek.Results.to_pandas):
        with pytest.raises(kinseek.KinseekError):
            again(results)
    with kinseek.Searcher(TARGETS) as searcher:
        unread = searcher.search(QUERIES)
    with pytest.raises(kinseek.KinseekError, match="closed"):
        list(unread)
