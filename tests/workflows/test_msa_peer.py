"""ColabFold's databases and modules, against MMseqs2."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pytest

import kinseek
from families import CHAINS, CLUSTERS, MEMBERS, write_tables
from helpers import fasta_text, mutate, strings
from mmseqs_files import entries, lines_of, needs_mmseqs, ours, theirs
from taxa import TREE, write_dump

pytestmark = [needs_mmseqs, pytest.mark.xdist_group("msa peer")]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("colabfold"), np.random.default_rng(1)
    relatives = [CHAINS["a"]]
    for _ in range(400):
        relatives.append(mutate(relatives[rng.integers(len(relatives))], rng.uniform(0, 0.25), rng))
    with contextlib.chdir(folder):
        write_tables(Path("t"))
        write_dump(Path("dump"), {taxid: (10 if taxid == 21 else parent, *rest) for taxid, (parent, *rest) in TREE.items() if taxid < 1 << 31})  # fmt: skip
        Path("q.fa").write_text(fasta_text(CHAINS))
        Path("deep.fa").write_text(fasta_text({n: text[n % 7 * 5 :] for n, text in enumerate(relatives)}))
        theirs("""
            tsv2exprofiledb t t_db
            tsv2exprofiledb t padded --gpu 1
            createtaxdb t_db tmp --ncbi-tax-dump dump --tax-mapping-file t_db_mapping --tax-mapping-mode 1
            createdb q.fa q --shuffle 0
            createdb deep.fa deep
            search q t_db r tmp -a --prefilter-mode 1
            expandaln q t_db_seq r t_db_aln expanded -e inf
            align q t_db_seq expanded realigned -a
            search q deep many tmp -a --prefilter-mode 1 --max-seqs 1000
        """)
    return folder


@pytest.fixture
def both(made, tmp_path, monkeypatch):
    monkeypatch.chdir(made)

    def run(line):
        theirs(line.replace("OUT", f"{tmp_path}/theirs"))
        ours(line.replace("OUT", f"{tmp_path}/ours"))
        return tmp_path / "ours", tmp_path / "theirs"

    return run


@pytest.mark.parametrize("name", ["t_db", "padded", "t"])
def test_createdb_takes_each_layout(name, made, tmp_path):
    database = kinseek.Database.create(tmp_path / "db.h5", made / name)
    assert strings(database) == {header.split()[0]: text for header, text in MEMBERS.items()}
    assert database.info()["clusters"] == len(CLUSTERS) and ("taxa" in database.info()) == (name != "padded")
    assert next(kinseek.msa({"q": CHAINS["b"]}, database)).a3m == next(kinseek.msa({"q": CHAINS["b"]}, made / name)).a3m


@pytest.mark.parametrize("flags", ["", "--expand-filter-clusters 1 --max-seq-id 0.95"])
def test_expandaln(flags, both):
    found, expected = ({tuple(row[:2]): row for row in lines_of(path)} for path in both(f"expandaln q t_db_seq r t_db_aln OUT -e inf {flags}"))  # fmt: skip
    assert found.keys() == expected.keys() and len(found) == (27 if flags else 36)
    for pair, row in found.items():  # MMseqs2 ends a chain of two alignments some columns early.
        assert [row[n] for n in (2, 3, 4, 5, 7, 8, 10)] == [expected[pair][n] for n in (2, 3, 4, 5, 7, 8, 10)]
        assert re.sub(r"\d+M$", "", row[-1]) == re.sub(r"\d+M$", "", expected[pair][-1])


@pytest.mark.parametrize(
    ("flags", "share"),
    [
        ("--qsc 2.5 --diff 0 --max-seq-id 1", 1),
        ("--qid 0.6 --cov 0.9 --diff 0 --max-seq-id 1", 0.98),
        ("--max-seq-id 0.8", 0.98),
        ("--diff 50", 0.5),
        ("--diff 20 --qid 0,0.4,0.6,1 --filter-min-enable 100", 0.7),
    ],
)
def test_filterresult(flags, share, both):
    """MMseqs2 also drops a row that is exactly at a limit; and in a later pass, it compares only with longer rows."""
    found, expected = ({tuple(row) for row in lines_of(path)} for path in both(f"filterresult q deep many OUT {flags}"))
    assert 20 < len(expected) < 390 and len(found & expected) >= share * max(len(found), len(expected))
    assert len(found) == pytest.approx(len(expected), rel=0.15)


@pytest.mark.parametrize("flags", ["", "--pairing-mode 1", "--pairing-dummy-mode 1"])
def test_pairaln_and_its_alignment(flags, both, tmp_path):
    found, expected = both(f"pairaln q t_db realigned OUT {flags}")
    assert lines_of(found) == lines_of(expected) != []
    found, expected = both(f"result2msa q t_db_seq {found} OUT.a3m --msa-format-mode 5")
    assert entries(f"{found}.a3m") == entries(f"{expected}.a3m")
