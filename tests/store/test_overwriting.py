"""A database that is overwritten in place gives its old answers or one error, and never a wrong one."""

import io
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys

import pytest

import kinseek
from families import CHAINS, write_database
from helpers import QUERIES, TARGETS, assert_refused, exported, read_fasta, table
from kinseek.execution import remote_worker
from kinseek.execution.runners import no_setup
from kinseek.store import mapped_file
from kinseek_plugins.prefilters.gapless import GaplessPrefilter

OVERWRITTEN = r"db\.h5: was overwritten while in use"
# Runs the command line, and empties the database once the scan has passed every check, as `cp` would.
EMPTIED = """
import os, sys
from kinseek.cli import main
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
select = GaplessPrefilter.select
GaplessPrefilter.select = lambda *arguments: os.truncate("db.h5", 0) or select(*arguments)
main()
"""


@pytest.fixture
def path(tmp_path):
    return kinseek.Database.create(tmp_path / "db.h5", TARGETS).path


@pytest.fixture
def other(tmp_path):
    """The same records in reverse, so that the file has the same size."""
    (fasta := tmp_path / "reversed.fasta").write_text(
        "".join(f">{each}" for each in TARGETS.read_text().split(">")[:0:-1])
    )
    return kinseek.Database.create(tmp_path / "other.h5", fasta).path


@pytest.fixture
def without_leases(monkeypatch):
    monkeypatch.setattr(mapped_file, "LARGEST_COPY_BYTES", 0)


@pytest.fixture
def with_leases(path):
    with path.open("rb") as file:
        if not mapped_file.MappedFile(file).lease():
            pytest.skip("this system grants no lease")


def as_text(results):
    results.write(text := io.BytesIO())
    return text.getvalue().decode()


def refused():
    return pytest.raises(kinseek.DatabaseError, match=OVERWRITTEN)


@pytest.mark.usefixtures("with_leases")
def test_a_searcher_keeps_the_old_database(path, other):
    with kinseek.Searcher(path) as searcher:
        running = searcher.search(QUERIES)
        first = next(running).hits[0]
        shutil.copyfile(other, path)
        assert as_text(searcher.search(QUERIES)) == table(QUERIES, TARGETS)
    assert first.tseq == read_fasta(TARGETS)[first.target]
    assert path.read_bytes() == other.read_bytes()


@pytest.mark.usefixtures("with_leases")
def test_touch_does_no_harm(path):
    with kinseek.Searcher(path) as searcher:
        for touch in (lambda: os.utime(path, (1, 1)), lambda: subprocess.run(["touch", path], check=True)):
            touch()
            assert as_text(searcher.search(QUERIES)) == table(QUERIES, TARGETS)


def test_a_write_that_gets_past_the_lease_is_found(path, monkeypatch):
    """On a cluster's file system, a lease may not hold back the writers on other machines."""
    monkeypatch.setattr(mapped_file.MappedFile, "is_protected", True)
    with path.open("r+b", buffering=0) as file, kinseek.Searcher(path) as searcher:
        file.seek(kinseek.Database.open(path)._internal.container._entries["tracks/aa"].offset)
        file.write(bytes(50))
        with refused():
            searcher.search(QUERIES)


@pytest.mark.usefixtures("with_leases")
def test_a_forked_child_does_not_count_on_its_parents_copy(path, other):
    def child():
        overwritten.wait(60)
        with refused():
            searcher.search(QUERIES)

    context = multiprocessing.get_context("fork")
    overwritten = context.Event()
    with kinseek.Searcher(path) as searcher:
        (process := context.Process(target=child)).start()
        shutil.copyfile(other, path)
        overwritten.set(), process.join()
    assert process.exitcode == 0


@pytest.mark.usefixtures("with_leases")
def test_a_closed_searcher_holds_no_writer_back(path):
    with kinseek.Searcher(path) as searcher:
        kept = searcher.search(QUERIES).collect()
    os.close(os.open(path, os.O_WRONLY | os.O_NONBLOCK))
    assert kept.hits[0].theader


@pytest.mark.usefixtures("without_leases")
@pytest.mark.parametrize("keeps_time", [False, True])
def test_every_use_of_an_overwritten_database_is_refused(path, other, tmp_path, keeps_time):
    if keeps_time:  # As with `cp -p`, and with nothing in the size either.
        size = max(path.stat().st_size, other.stat().st_size)
        for each in (path, other):
            os.truncate(each, size), os.utime(each, (1, 1))
    database, output = kinseek.Database.open(path), tmp_path / "out"
    searcher, clusters = kinseek.Searcher(database), kinseek.cluster(database)
    kept, unread, record = searcher.search(QUERIES).collect(), searcher.search(QUERIES), database[0]
    shutil.copy2(other, path)
    uses = [
        lambda: searcher.search(QUERIES),
        lambda: unread.write(output),
        lambda: kinseek.search(database, TARGETS).write(output),
        lambda: kept.hits[0].tseq,
        lambda: kept.write(output),
        lambda: kept.to_pandas("theader"),
        lambda: kept.to_arrow("theader"),
        lambda: pickle.dumps(kept),
        lambda: pickle.dumps(kept.hits[0]),
        lambda: kinseek.Profile.from_result(kept[0]),
        lambda: database[1],
        lambda: record.id in database,
        lambda: database.export(output),
        lambda: database.subset([record.id], output),
        database.verify,
        lambda: clusters.write(io.BytesIO(), members=output),
        clusters.alignments,
    ]
    for use in uses:
        with refused():
            use()
    assert not output.exists()
    assert (record.id, record.sequence) == next(iter(read_fasta(TARGETS).items()))
    assert table(QUERIES, path) == table(QUERIES, other)


@pytest.mark.usefixtures("without_leases")
def test_taxa_of_an_overwritten_database_are_refused(tmp_path):
    path = write_database(tmp_path).rename(tmp_path / "db.h5")
    taxonomy, labels = kinseek.Taxonomy(path), kinseek.classify(CHAINS, path)
    next(labels)
    path.write_bytes(b"")
    for use in (lambda: next(labels), lambda: taxonomy.name(1), lambda: taxonomy.record_taxids, taxonomy.taxa):
        with refused():
            use()


@pytest.mark.usefixtures("without_leases")
def test_alignments_and_targets_encoded_again_are_refused_too(path, tmp_path):
    genes = kinseek.Database.create(tmp_path / "genes.h5", {"gene": "ATGAAATGGCATGAACCGTTTTGTTATGAT" * 9}).path
    hit = kinseek.search({"query": "MKWHEPFCYD" * 9}, genes, mask=False).collect().hits[0]
    alignments = kinseek.msa(QUERIES, path)
    start = kinseek.Database.open(path)._internal.container._entries["tracks/aa"].offset
    with path.open("r+b") as file:
        file.seek(start), file.write(bytes(50))
    genes.write_bytes(bytes(genes.stat().st_size))
    with refused():
        next(alignments)
    with pytest.raises(kinseek.DatabaseError, match="overwritten"):
        assert hit.tset


@pytest.mark.usefixtures("without_leases")
def test_a_change_during_the_last_batch_leaves_no_output(path, tmp_path, monkeypatch):
    select, content = GaplessPrefilter.select, path.read_bytes()
    start = kinseek.Database.open(path)._internal.container._entries["tracks/aa"].offset

    def then_change_residues(*arguments):
        pairs = select(*arguments)
        with path.open("r+b") as file:
            file.seek(start), file.write(content[start + 1 : start + 500])
        return pairs

    monkeypatch.setattr(GaplessPrefilter, "select", then_change_residues)
    with refused():
        kinseek.search(QUERIES, path, max_seqs=5).write(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("without_leases")
def test_a_remote_worker_refuses_too(path, other):
    fingerprint = kinseek.Database.open(path)._internal.records.fingerprint()
    spec = remote_worker.PipelineSpec({}, {}, [str(path)], fingerprint, ("aa",), GaplessPrefilter, None)
    task = spec, None, no_setup, lambda pipeline, *_: len(pipeline.targets), None
    assert remote_worker.run_task(*task)[0] == len(read_fasta(TARGETS))
    shutil.copyfile(other, path)
    with refused():
        remote_worker.run_task(*task)


@pytest.mark.usefixtures("without_leases")
def test_renaming_linking_and_removing_do_no_harm(path, other, tmp_path):
    database, expected = kinseek.Database.open(path), table(QUERIES, TARGETS)
    text = exported(database)
    with kinseek.Searcher(database) as searcher:
        link = tmp_path / "link"
        for change in (
            lambda: path.chmod(0o444),
            lambda: link.hardlink_to(path),
            lambda: other.replace(path),
            link.unlink,
        ):
            change()
            assert (as_text(searcher.search(QUERIES)), exported(database)) == (expected, text)


def search_while_emptied(path):
    words = ["search", QUERIES, "db.h5", "--max-seqs", "5", "-o", "out"]
    return subprocess.run([sys.executable, "-c", EMPTIED, *words], cwd=path.parent, capture_output=True)


@pytest.mark.usefixtures("with_leases")
def test_a_running_kernel_goes_on_in_the_copy(path):
    assert search_while_emptied(path).returncode == 0 and not path.read_bytes()
    assert path.with_name("out").read_text() == table(QUERIES, TARGETS, max_seqs=5)


def test_without_a_lease_a_fault_ends_in_one_line(path):
    with path.open("r+b"):  # No lease is granted on a file that is open for writing.
        assert_refused(search_while_emptied(path), "db.h5: was overwritten")
    assert list(path.parent.iterdir()) == [path]


def test_other_faults_still_end_the_process(path):
    code = "import ctypes, kinseek, sys; database = kinseek.Database.open(sys.argv[1]); ctypes.string_at(8, 1)"
    assert subprocess.run([sys.executable, "-c", code, path], cwd=path.parent).returncode == -signal.SIGSEGV
