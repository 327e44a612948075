"""Against a server of the tests' own, on loopback."""

import gzip
import hashlib
import http.server
import io
import json
import shutil
import tarfile
import threading
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import families
import kinseek
from foldseek import entries_of, write_clustered
from helpers import ROOT, STRUCTURES, fasta_text, hits, random_dna, run, strings
from kinseek.io import fetching
from kinseek.workflows.downloads import SOURCES
from mmseqs_files import ours, rows
from taxa import PROTEINS, TAGGED, write_dump

DATE = "Wed, 02 Dec 2026 10:00:00 GMT"

PROTEIN, GENE = PROTEINS["g0t12"], random_dna(300, np.random.default_rng(1))
FAMILY = fasta_text({"first": PROTEIN, "second": PROTEINS["g0t21"]})


def archive(members):
    """A member that is a Path is a link to that."""
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as tar:
        for name, content in members.items():
            info, content = tarfile.TarInfo(name), content.encode() if isinstance(content, str) else content
            if isinstance(content, Path):
                info.type, info.linkname, content = tarfile.SYMTYPE, str(content), b""
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return stream.getvalue()


ARCHIVES = {
    "gtdb_proteins_aa_reps.tar.gz": {
        "bacteria/RS_GCF_1.1_protein.faa.gz": gzip.compress(f">contig_1 # 1 # 600\n{PROTEIN}*".encode())
    },
    "master.tar.gz": {
        "db/beta-lactam.fsa": f">blaX\n{GENE}\n",
        "db/all.fsa": f">again\n{GENE}\n",
        "db/README.md": "text",
    },
    "Pfam-B.tgz": {"Pfam-B/B000001.fa": FAMILY, "Pfam-B/B000002.fa": ">ragged\nMKV\n>rows\nMK\n"},
    "fasta.tar.gz": {"cd00001.FASTA": f">lcl|consensus\n{'W' * 200}\n{FAMILY}"},
    "vog.raw_algs.tar.gz": {"msa/VOG00001.msa": FAMILY},
    "dbCAN-fam-aln-V14.tar.gz": {"aln/._GH1.aln": FAMILY, "aln/GH1.aln": FAMILY},
    "pdb100_foldseek_230517.tar.gz": {"pdb100_a3m.ffdata": f">1abc_A\n{PROTEIN}\n\0", "pdb100_cs219.ffdata": "x"},
    "pdb70_from_mmcif_latest.tar.gz": {
        "pdb70_a3m.ffindex": "x",
        "pdb70_a3m.ffdata": f">ss_dssp\nCCC\n>1ABC_A\n{PROTEIN}\n\0>2ABC_A\nMKVW\n\0",
    },
    **{
        f"{taxid}_raw_algs.tar": {f"{taxid}/COG{taxid}.raw_alg.faa.gz": gzip.compress(FAMILY.encode())}
        for taxid in (2, 2157, 2759, 10239)
    },
}


def blast_archives(name, kind):
    """Each volume has an archive, and the first has the alias too."""
    parts = {path.suffix: path.read_bytes() for path in (ROOT / "tests/fixtures/blast").glob(f"{kind}.*")}
    alias = {f"{name}.{kind[0]}al": f"TITLE All\nDBLIST {name}.000 {name}.001\n"}
    files = {
        f"{name}.00{n}.tar.gz": archive({f"{name}.00{n}{suffix}": part for suffix, part in parts.items()} | more)
        for n, more in enumerate((alias, {}))
    }
    facts = {"last-updated": "2026-12-20T00:00:00", "files": [f"ftp://ftp.example.org/db/{file}" for file in files]}
    sums = {f"{file}.md5": f"{hashlib.md5(content).hexdigest()}  {file}\n".encode() for file, content in files.items()}
    return files | sums | {f"{name}-{kind}-metadata.json": json.dumps(facts).encode()}


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name, asked = self.path.rpartition("/")[2].partition("?")[0], self.headers["Range"]
        if self.server.refusals and "fasta" in name:
            self.send_response(429)
            self.send_header("Retry-After", self.server.refusals.pop(0))
            return self.end_headers()
        if name not in self.server.files:
            return self.send_error(404)
        start = int(asked[6:-1]) if asked and self.headers["If-Range"] == self.server.date else 0
        content = self.server.files[name][start:]
        self.server.starts.append((name, start))
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Last-Modified", self.server.date)
        self.end_headers()
        self.wfile.write(content[: self.server.most] if "fasta" in name else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    def md5(name):
        return hashlib.md5(files[name]).hexdigest()

    chains = {"1abc_A mol:protein length:200  ONE": PROTEINS["g0t12"], "1abc_B mol:na length:8  TWO": "ACGTACGT"}
    texts = {
        "uniprot_sprot.fasta.gz": fasta_text(TAGGED),
        "uniref50.fasta.gz": fasta_text({"UniRef50_P1 n=1 Tax=Beta TaxID=21 RepID=X": PROTEINS["g0t21"]}),
        "pdb_seqres.txt.gz": fasta_text(chains),
        "pdb_chain_taxonomy.tsv.gz": "# 2026/12/01\nPDB\tCHAIN\tTAX_ID\tSCIENTIFIC_NAME\n1abc\tA\t13\tAlpha\n",
        "Pfam-A.seed.gz": f"# STOCKHOLM 1.0\n#=GF ID Fam\na {PROTEINS['g0t12']}\nb {PROTEINS['g0t21']}\n//\n",
        "Pfam-A.hmm.gz": (ROOT / "examples/families.hmm").read_text(),
        "Pfam.version.gz": "Pfam release       : 38.0\n",
        "uniprot_trembl.fasta.gz": f">tr|A0|X OX=13\n{PROTEINS['g0t13']}\n",
        "VERSION.txt": "v226\n\nReleased in April\n",
        "bac120_taxonomy.tsv": "GB_GCA_2.1\td__Bacteria;p__One\nRS_GCF_1.1\td__Bacteria;p__Two;s__Two one\n",
        "ar53_taxonomy.tsv": "GB_GCA_3.1\td__Archaea;p__Three\n",
        "SILVA_138_SSURef_NR99_tax_silva.fasta.gz": f">AB1.1.300 Bacteria;Two;one\n{GENE.replace('T', 'U')}\n",
        "tax_slv_ssu_138.txt.gz": "Bacteria;\t3\tdomain\t\t\nBacteria;Two;\t2375\tphylum\t\t138\n",
        "tax_slv_ssu_138.acc_taxid.gz": "AB1.1.300\t2375\n",
        "Kalamari_v3.7.tsv": "scientificName\tnuccoreAcc\ttaxid\nBeta prima\tNC_1 \t21  \nAlpha\tXXXXXX\t11\n",
        "rnacentral_species_specific_ids.fasta.gz": f">URS0000000001_12 Alpha prima rRNA\n{GENE.replace('T', 'U')}\n",
        "pdb100_230517.fasta.gz": f">1abc_A\n{PROTEIN}\n",
        "efetch.fcgi": f">NC_1.2 Beta prima\n{GENE}\n",
        "cdd.info": "cdd version 3.21\n",
        "release.txt": "231\n",
    }
    texts |= {"uniref100.fasta.gz": texts["uniref50.fasta.gz"], "Pfam-A.full.gz": texts["Pfam-A.seed.gz"]}
    files = {name: gzip.compress(text.encode()) for name, text in texts.items()}
    files |= {name: archive(members) for name, members in ARCHIVES.items()}
    for name, kind in (("nr", "prot"), ("nr_cluster_seq", "prot"), ("nt", "nucl"), ("core_nt", "nucl")):
        files |= blast_archives(name, kind)
    files["taxdump.tar.gz"] = Path(
        shutil.make_archive(tmp_path / "dump", "gztar", write_dump(tmp_path / "dump"))
    ).read_bytes()
    entries = "".join(
        f'<file name="{name}"><verification><hash type="md5">{md5(name)}</hash></verification></file>' for name in files
    )
    files["RELEASE.metalink"] = f"<metalink><version>2026_05</version><files>{entries}</files></metalink>".encode()
    files["taxdump.tar.gz.md5"] = f"{md5('taxdump.tar.gz')}  taxdump.tar.gz\n".encode()
    files["md5_checksums"] = "".join(f"{md5(name)}  {name}\n" for name in files if "Pfam-A" in name).encode()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        vars(server).update(files=files, starts=[], most=None, date=DATE, url=f"http://127.0.0.1:{server.server_port}")
        server.refusals = []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "release", "best", "taxid"),
    [
        ("Swiss-Prot", "2026_05", "g0t12", 12),
        ("uniref50", "2026_05", "UniRef50_P1", 21),
        ("pdb", "2026-12-02", "1abc_A", 13),
        ("pfam", "38.0", "Fam", None),
        ("UniRef100", "2026_05", "UniRef50_P1", 21),
        ("UniProtKB", "2026_05", "g0t12", 12),
        ("UniProtKB/TrEMBL", "2026_05", "tr|A0|X", 13),
        ("GTDB", "v226", "contig_1", 5),
        ("SILVA", "138", "AB1.1.300", 2375),
        ("Resfinder", "2026-12-02", "blaX", None),
        ("Kalamari", "3.7", "NC_1.2", 21),
        ("Pfam-A.full", "38.0", "Fam", None),
        ("Pfam-B", "38.0", "B000001", None),
        ("CDD", "cdd version 3.21", "cd00001", None),
        ("eggNOG", "5.0", "COG2", None),
        ("VOGDB", "231", "VOG00001", None),
        ("dbCAN2", "14", "GH1", None),
        ("RNAcentral", "26.0", "URS0000000001_12", None),
        ("colabfold-templates", "230517", "1abc_A", None),
        ("colabfold-template-profiles", "230517", "1abc_A", None),
        ("PDB70", "2026-12-02", "1ABC_A", None),
    ],
)
def test_each_source_is_built(name, release, best, taxid, mirror, tmp_path, caplog):
    database = kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    hit = hits({"q": GENE if database.alphabet == "dna" else PROTEIN}, database)[0]
    assert (database.info()["release"], hit.target, taxid and hit.taxid) == (release, best, taxid)
    assert "1abc_B" not in strings(database) and not (tmp_path / "db.h5.download").exists()


def test_pfams_models_come_with_their_index(mirror, tmp_path):
    database = kinseek.download("pfam-a.hmm", tmp_path / "db.h5", mirror=mirror.url)
    first, _ = kinseek.Profile.read(ROOT / "examples/families.hmm")
    assert "profile-kmer index" in database.info()
    assert [hit.target for hit in hits({"q": first.consensus}, database)] == [first.name]


def test_genomes_that_ncbi_leaves_out_are_counted(mirror, tmp_path, caplog):
    mirror.files["Kalamari_v3.7.tsv"] = b"Beta prima\tNC_1.2\t21\r\nGone\tNC_2\t12\r\n"
    kinseek.download("kalamari", tmp_path / "db.h5", mirror=mirror.url)
    assert "NCBI did not send 1 genome of the list (first: NC_2)" in caplog.text


@pytest.mark.parametrize(("name", "first"), [("NR", "WP_1.1"), ("ClusteredNR", "WP_1.1"), ("nt", "NC_1.2"), ("core_nt", "NC_1.2")])  # fmt: skip
def test_blasts_volumes_are_joined_with_their_taxa(name, first, mirror, tmp_path):
    database = kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    assert (database.info()["release"], len(database), database[0].id) == ("2026-12-20", 4, first)
    assert kinseek.Taxonomy(database).record_taxids.tolist() == [12, 21, 12, 21]


@pytest.mark.parametrize(("name", "columns", "best"), [("GTDB", "target,taxid", ["contig_1", "5"]), ("Pfam-A.seed", "target", ["Fam"])])  # fmt: skip
def test_the_module_databases_writes_mmseqs_format(name, columns, best, mirror, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("q.fa").write_text(fasta_text({"q": PROTEIN}))
    ours(f"databases {name} db tmp --mirror {mirror.url}\ncreatedb q.fa q\nsearch q db r tmp")
    ours(f"convertalis q db r out --format-output {columns}")
    assert rows("out")[0] == best and not list(Path("tmp").iterdir())


@pytest.mark.parametrize(
    ("name", "stem"), [("uniref30", "uniref30_2302"), ("colabfold-envdb", "colabfold_envdb_202108")]
)
def test_colabfolds_databases_come_with_clusters(name, stem, mirror, tmp_path):
    (folder := tmp_path / "made").mkdir()
    families.write_tables(folder / stem)
    mirror.files[f"{stem}.db.tar.gz"] = archive({path.name: path.read_bytes() for path in folder.iterdir()})
    taxa = {
        f"{stem}_db_mapping": "5\t12\n",
        f"{stem}_db_taxonomy": (ROOT / "tests/fixtures/mmseqs/small_taxonomy").read_bytes(),
    }
    mirror.files[f"{stem}_newtaxonomy.tar.gz"] = archive(taxa)
    facts = kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url).info()
    assert (facts["records"], facts["clusters"]) == (len(families.MEMBERS), len(families.CLUSTERS))
    assert ("taxa" in facts, facts["release"]) == ((True, "2302") if name == "uniref30" else (False, "202108"))


@pytest.mark.parametrize(
    ("name", "stems"),
    [
        ("pdb100", ["pdb100"]),
        ("Alphafold/UniProt50", ["afdb50", "afdb50clusearch"]),
        ("BFVD", ["bfvd", "bfvd_foldseekdb"]),
        ("ESMAtlas30", []),
    ],
)
def test_foldseeks_databases_come_with_clusters_and_taxa(name, stems, mirror, tmp_path):
    (folder := tmp_path / "made").mkdir()
    entries = dict(enumerate(entries_of(STRUCTURES)))
    write_clustered(folder / "db", entries, {0: [0], 1: [1, 2], 4: [4, 3, 5]})
    (folder / "db_mapping").write_text("".join(f"{key}\t12\n" for key in entries))
    shutil.copy(ROOT / "tests/fixtures/mmseqs/small_taxonomy", folder / "db_taxonomy")
    parts = {path.name: path.read_bytes() for path in folder.iterdir()}
    mirror.files |= parts | {"foldseekdb.txt": "".join(f"https://example.org/esm/{part}\n" for part in parts).encode()}
    # A link may hold the path on its maker's machine, and no member may be written outside the folder.
    parts |= {"db_seq_ca": Path("/data/db_seq_ca.0"), "db_seq_ca.0": parts["db_seq_ca"], "../../outside": b"x"}
    for stem in stems:
        own = {part: content for part, content in parts.items() if stem != "afdb50" or "_seq" not in part}
        mirror.files |= {f"{stem}.tar.gz": archive(own), f"{stem}.version": b"2026-01 abc\n"}
    database = kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    assert [
        (hit.taxid, hit.qtmscore > 0.9)
        for hit in hits(STRUCTURES / "d1cih__.pdb.gz", database, expand=True, evalue=1e-3)
    ] == [(12, True)] * 3
    assert (
        database.info()["clusters"] == 3
        and not (tmp_path / "db.h5.download").exists()
        and not (tmp_path / "outside").exists()
    )


def test_the_help_and_the_docs_name_every_source():
    for text in (run("download", "--help").stdout.decode(), (ROOT / "docs/database.md").read_text().replace("`", " ")):
        assert set(SOURCES) <= set(text.split())


@pytest.mark.parametrize("new_release", [False, True])
def test_it_goes_on_where_it_broke_off(new_release, mirror, tmp_path, monkeypatch):
    mirror.most, arguments = 101, ("download", "swissprot", "-o", tmp_path / "db.h5", "--mirror", mirror.url)
    monkeypatch.setattr(fetching, "sleep", Mock(side_effect=[None, KeyboardInterrupt]))
    with pytest.raises(KeyboardInterrupt):
        kinseek.download("swissprot", tmp_path / "db.h5", mirror=mirror.url)
    mirror.most, mirror.starts, mirror.date = None, [], DATE.replace("10:", "11:") if new_release else DATE
    run(*arguments, check=True)
    assert ("uniprot_sprot.fasta.gz", 0 if new_release else 200) in mirror.starts
    assert strings(kinseek.Database.open(tmp_path / "db.h5")) == PROTEINS


def test_failures_leave_no_database(mirror, tmp_path):
    mirror.files["uniprot_sprot.fasta.gz"] = gzip.compress(b">a\nMKV\n")
    del mirror.files["pdb_seqres.txt.gz"]
    for name, cause in (("swissprot", "checksum"), ("pdb", "404"), ("nrr", "unknown database")):
        with pytest.raises(kinseek.KinseekError, match=cause):
            kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    assert not (tmp_path / "db.h5").exists()


def test_pauses_double_unless_the_server_asks_for_more(mirror, tmp_path, monkeypatch):
    monkeypatch.setattr(fetching, "sleep", (pauses := []).append)
    mirror.refusals = ["soon", "0", "30", "Wed, 21 Oct 2015 07:28:00 GMT"]
    assert len(kinseek.download("swissprot", tmp_path / "db.h5", mirror=mirror.url)) == len(TAGGED)
    assert pauses == [1, 2, 30, 8]
    mirror.refusals = ["7200"]
    with pytest.raises(kinseek.InputError, match="wait 120 minutes"):
        kinseek.download("swissprot", tmp_path / "other.h5", mirror=mirror.url)


@pytest.mark.parametrize(
    ("name", "file", "text"),
    [
        ("pdb", "pdb_seqres.txt.gz", b">1abc_A mol:protein\nMK!V\n>1abc_B mol:protein\nMKV\n" * 100_000),
        ("rnacentral", "rnacentral_species_specific_ids.fasta.gz", b">a\nACGT\n"),
        ("vogdb", "vog.raw_algs.tar.gz", b"no archive" * 100),
    ],
    ids=["named by a record", "named by its path", "archive"],
)
def test_a_damaged_file_without_a_checksum_is_fetched_again(name, file, text, mirror, tmp_path):
    whole, mirror.files[file] = mirror.files[file], gzip.compress(text)[:-8] + bytes(8)
    with pytest.raises(kinseek.InputError, match=f"deleted the copy of {mirror.url}/.*{file}"):
        kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    assert not (tmp_path / "db.h5.download" / file).exists()
    mirror.files[file] = whole
    assert len(kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)) == 1
