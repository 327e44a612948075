"""Against a server of the tests' own, on loopback."""

import gzip
import hashlib
import http.server
import shutil
import threading
from pathlib import Path

import pytest

import kinseek
from helpers import fasta_text, hits, run, strings
from kinseek.io import fetching
from taxa import PROTEINS, TAGGED, write_dump

DATE = "Wed, 02 Dec 2026 10:00:00 GMT"


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name, asked = self.path.rpartition("/")[2], self.headers["Range"]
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
        "Pfam.version.gz": "Pfam release       : 38.0\n",
    }
    files = {name: gzip.compress(text.encode()) for name, text in texts.items()}
    files["taxdump.tar.gz"] = Path(
        shutil.make_archive(tmp_path / "dump", "gztar", write_dump(tmp_path / "dump"))
    ).read_bytes()
    entries = "".join(
        f'<file name="{name}"><verification><hash type="md5">{md5(name)}</hash></verification></file>' for name in files
    )
    files["RELEASE.metalink"] = f"<metalink><version>2026_05</version><files>{entries}</files></metalink>".encode()
    files["taxdump.tar.gz.md5"] = f"{md5('taxdump.tar.gz')}  taxdump.tar.gz\n".encode()
    files["md5_checksums"] = f"{md5('Pfam-A.seed.gz')}  Pfam-A.seed.gz\n".encode()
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
    ],
)
def test_each_source_is_built(name, release, best, taxid, mirror, tmp_path):
    database = kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    hit = hits({"q": PROTEINS["g0t12"]}, database)[0]
    assert (database.info()["release"], hit.target, taxid and hit.taxid) == (release, best, taxid)
    assert "1abc_B" not in strings(database) and not (tmp_path / "db.h5.download").exists()


@pytest.mark.parametrize("new_release", [False, True])
def test_it_goes_on_where_it_broke_off(new_release, mirror, tmp_path, monkeypatch):
    mirror.most, arguments = 101, ("download", "swissprot", "-o", tmp_path / "db.h5", "--mirror", mirror.url)
    monkeypatch.setattr(fetching, "FIRST_PAUSE_SECONDS", 0)
    with pytest.raises(kinseek.InputError, match=r"the connection ended.*again"):
        kinseek.download("swissprot", tmp_path / "db.h5", mirror=mirror.url)
    mirror.most, mirror.starts, mirror.date = None, [], DATE.replace("10:", "11:") if new_release else DATE
    run(*arguments, check=True)
    assert ("uniprot_sprot.fasta.gz", 0 if new_release else 100 * fetching.TRIES) in mirror.starts
    assert strings(kinseek.Database.open(tmp_path / "db.h5")) == PROTEINS


def test_failures_leave_no_database(mirror, tmp_path):
    mirror.files["uniprot_sprot.fasta.gz"] = gzip.compress(b">a\nMKV\n")
    del mirror.files["pdb_seqres.txt.gz"]
    for name, cause in (("swissprot", "checksum"), ("pdb", "404"), ("nr", "unknown database")):
        with pytest.raises(kinseek.KinseekError, match=cause):
            kinseek.download(name, tmp_path / "db.h5", mirror=mirror.url)
    assert not (tmp_path / "db.h5").exists()


def test_pauses_double_unless_the_server_asks_for_more(mirror, tmp_path, monkeypatch):
    monkeypatch.setattr(fetching.time, "sleep", (pauses := []).append)
    mirror.refusals = ["soon", "0", "30", "Wed, 21 Oct 2015 07:28:00 GMT"]
    assert len(kinseek.download("swissprot", tmp_path / "db.h5", mirror=mirror.url)) == len(TAGGED)
    assert pauses == [1, 2, 30, 8]
    mirror.refusals = ["7200"]
    with pytest.raises(kinseek.InputError, match="wait 120 minutes"):
        kinseek.download("swissprot", tmp_path / "other.h5", mirror=mirror.url)
