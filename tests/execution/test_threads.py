"""Many threads give the same bytes as one, and keep working while one batch is slow or the output is written."""

import bz2
import gzip
import io
import lzma
import signal
import threading
import time

import numpy as np
import pytest
from xopen import xopen

import kinseek
from helpers import QUERIES, STRUCTURES, TARGETS, gene_for, mutate, random_dna, read_fasta
from kinseek.api import formatting as api_formatting
from kinseek.api import writing
from kinseek.base import block_compression
from kinseek.base.output_files import open_output
from kinseek.engine import batch_sizes
from kinseek.engine.candidates import base as candidates
from kinseek.engine.hits import table as tables
from kinseek.jit import dispatch
from kinseek.plugin import Output, Prefilter, Workers, formatting
from kinseek_backends.cpu import gapless, kernels
from kinseek_plugins.aligners import anchored
from kinseek_plugins.outputs.tabular import TabularOutput
from kinseek_plugins.prefilters.gapless import GaplessPrefilter
from kinseek_plugins.prefilters.kmer import KmerPrefilter, layout, merging, search

WAIT = 60
RNG = np.random.default_rng(3)
PROTEINS = {f"{name}.{n}": mutate(letters, 0.2, RNG) for name, letters in read_fasta(QUERIES).items() for n in range(8)}
GENES = {name: random_dna(30, RNG) + gene_for(letters, RNG) for name, letters in PROTEINS.items()}


def written(*inputs, format="tab", format_output=None, **options):
    stream = io.BytesIO()
    kinseek.search(*inputs, **options).write(stream, format=format, format_output=format_output)
    return stream.getvalue()


def divide_finely(monkeypatch):
    """Have a small job divided wherever a large one is."""
    for owner, name, value in (
        (Prefilter, "batch_residues", 400),
        (GaplessPrefilter, "batch_residues", 1500),
        (KmerPrefilter, "batch_residues", 400),
        (batch_sizes, "_LARGE_JOB_RESIDUES", 1000),
        (batch_sizes, "_LEAST_SHARED_RESIDUES", 200),
        (batch_sizes, "_AMPLE_BYTES", 1),
        (candidates, "_TASK_PAIRS", 2),
        (tables, "_TASK_HITS", 1),
        (layout, "TASK_RESIDUES", 1),
        (merging, "_TASK_ROWS", 3),
        (search, "_TASK_LOOKUPS", 50),
        (anchored, "_TASK_ROWS", (300, 600)),
        (kernels, "_TASK_CELLS", (10**4, 10**5)),
        (gapless, "_BLOCK_RESIDUES", (100, 1000)),
        (formatting, "FEW_ROWS", 1),
        (api_formatting, "_PIECE_BYTES", 2000),
    ):
        monkeypatch.setattr(owner, name, value)
    for name in ("io.ids.FEW_ROWS", "scoring.scheme._TASK_RESIDUES", "store.encoded_records._TASK_RESIDUES"):
        monkeypatch.setattr(f"kinseek.{name}", 1)
    monkeypatch.setattr("kinseek.base.memory.THREAD_BYTES", 1)


@pytest.mark.parametrize(
    ("queries", "targets", "options"),
    [
        (PROTEINS, TARGETS, {"sensitivity": 5.7, "evalue": 10}),
        (PROTEINS, TARGETS, {"preset": "fast", "max_accept": 3, "format": "diamond"}),
        (PROTEINS, TARGETS, {"preset": "remote", "format": "a3m"}),
        (PROTEINS, TARGETS, {"num_iterations": 2, "format": "stockholm"}),
        (PROTEINS, TARGETS, {"max_seqs": 2, "format": "pairwise"}),
        (GENES, TARGETS, {"preset": "fast", "format": "sam"}),
        (GENES, GENES, {"format": "paf"}),
        (STRUCTURES, STRUCTURES, {"format_output": "query,target,qtmscore,lddt,u,tchain", "evalue": 100}),
        (STRUCTURES, STRUCTURES, {"format": "pdb"}),
    ],
    ids=lambda value: (
        "-".join(map(str, value.values()))[:30] if len(str(value)) < 90 and isinstance(value, dict) else ""
    ),
)
def test_32_threads_write_the_same_bytes_as_one(queries, targets, options, monkeypatch):
    expected = written(queries, targets, threads=1, **options)
    assert expected.count(b"\n") > 10
    divide_finely(monkeypatch)
    assert written(queries, targets, threads=32, **options) == expected


def test_a_data_frame_is_the_same_on_32_threads(monkeypatch):
    columns = ["query", "target", "alntmscore", "cigar"]
    expected = kinseek.search(STRUCTURES, STRUCTURES, threads=1).to_pandas(columns)
    divide_finely(monkeypatch)
    assert kinseek.search(STRUCTURES, STRUCTURES, threads=32).to_pandas(columns).equals(expected)


@pytest.mark.parametrize("queries", [PROTEINS, GENES], ids=["proteins", "genes"])
@pytest.mark.parametrize("options", [{"preset": "fast", "max_accept": 25}, {"sensitivity": 5.7}], ids=["fast", "kmer"])
def test_a_batch_calls_few_kernels_however_many_queries_it_has(queries, options, monkeypatch):
    """Each call hands the GIL over, which limits the number of cores."""
    calls, flatten = [], dispatch._flatten
    many = {f"{name}.{number}": letters for number in range(8) for name, letters in queries.items()}
    with kinseek.Searcher(TARGETS, threads=1, **options) as searcher:
        searcher.search(queries).write(io.BytesIO())
        monkeypatch.setattr(dispatch, "_flatten", lambda *given: calls.append(given[1]) or flatten(*given))
        searcher.search(many).write(io.BytesIO())
    assert 10 < len(set(map(id, calls))) < len(many) // 2


def test_only_a_stateless_output_is_called_by_the_workers():
    callers = {}

    class Stateless(Output):
        name, is_stateless = "stateless", True

        def write(self, hits, stream):
            callers[self.name] = threading.current_thread()
            stream.write(reused := bytearray(b"%d" % len(hits)))
            reused[0] = 0

    class Derived(TabularOutput):
        name = "derived"

        def write(self, hits, stream):
            callers[self.name] = threading.current_thread()
            super().write(hits, stream)

    lines = written(QUERIES, TARGETS, format=Derived, threads=2).splitlines()
    assert written(QUERIES, TARGETS, format=Stateless, threads=2) == b"%d" % len(lines)
    assert callers["derived"] is threading.current_thread() is not callers["stateless"]


def test_wide_rows_are_made_in_pieces_of_which_few_wait(monkeypatch):
    pieces = []

    class Wide(Output):
        name, is_stateless = "wide", True

        def write(self, hits, stream):
            pieces.append((len(hits), threading.current_thread() is threading.main_thread()))
            for query, count in zip(hits.query_ids, np.diff(hits.query_offsets), strict=True):
                stream.write(f"{query} {'x' * 10_000 * count}\n".encode())

    expected = written(PROTEINS, TARGETS, format=Wide, threads=2)
    monkeypatch.setattr(api_formatting, "_PIECE_BYTES", 200_000)
    monkeypatch.setattr(writing, "_TEXT_SHARE", 1e-7)
    pieces.clear()
    assert written(PROTEINS, TARGETS, format=Wide, threads=2, split_memory_limit="3G") == expected
    first, *later = pieces
    assert not first[1] and len(later) > 1 and all(count <= 20 and by_reader for count, by_reader in later)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_plugin_s_stop_iteration_is_not_the_end_of_the_search(threads, tmp_path):
    class Exhausted(Output):
        name, is_stateless = "exhausted", True

        def write(self, hits, stream):
            next(iter(()))

    with pytest.raises(RuntimeError, match="StopIteration"):
        kinseek.search(QUERIES, TARGETS, threads=threads).write(tmp_path / "out", format=Exhausted)
    assert not (tmp_path / "out").exists()


def test_a_signal_that_reaches_a_worker_ends_the_wait_for_it():
    handled = threading.Event()

    def work(_):
        time.sleep(0.05)  # The reader is then waiting.
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        return handled.wait(WAIT)

    earlier = signal.signal(signal.SIGUSR1, lambda *_: handled.set())
    try:
        with Workers(2) as workers:
            assert list(workers.stream(work, [0])) == [True]
    finally:
        signal.signal(signal.SIGUSR1, earlier)


def test_a_file_that_takes_only_bytes_gets_bytes(monkeypatch):
    class Strict(list):
        def write(self, data):
            self.append(data.decode())

    monkeypatch.setattr(formatting, "FEW_ROWS", 1)
    kinseek.search(QUERIES, TARGETS).write(file := Strict())
    assert "".join(file).encode() == written(QUERIES, TARGETS) != b""


@pytest.mark.parametrize("size", [0, 1, 1000, 1001, 9500])
@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma), ("zst", None)])
def test_a_compressed_file_depends_neither_on_threads_nor_on_writes(suffix, module, size, tmp_path, monkeypatch):
    monkeypatch.setattr(block_compression, "BLOCK_BYTES", 1000)
    content, path, files = random_dna(size, np.random.default_rng(1)).encode(), tmp_path / f"out.{suffix}", set()
    for threads, step in ((1, 10_000), (2, 1000), (32, 333)):
        with open_output(path, threads) as stream:
            for start in range(0, size, step):
                stream.write(content[start : start + step])
        files.add(path.read_bytes())
    assert len(files) == 1
    with (module.open if module else xopen)(path, "rb") as file:
        assert file.read() == content


def test_items_go_on_behind_a_slow_one_until_the_backlog_is_full():
    finished, enough = [], threading.Event()

    def work(item):
        if item == 0:
            assert enough.wait(WAIT)
            return len(finished)
        finished.append(item)
        if len(finished) >= 20:
            enough.set()
        return item

    with Workers(2) as workers:
        behind, *rest = workers.stream(work, range(100), backlog_share=lambda _: 1 / 20)
    assert 20 <= behind <= 23 and rest == list(range(1, 100))


def test_few_items_run_at_once_and_share_the_threads():
    barrier, running, seen = threading.Barrier(3, timeout=WAIT), set(), []

    def work(item):
        running.add(item)
        barrier.wait()
        seen.append((len(running), workers.share, max(workers.map(lambda _: workers.share, [0, 1]))))
        barrier.wait()
        running.remove(item)

    with Workers(12) as workers:
        assert workers.share == 12
        list(workers.stream(work, range(9), at_once=3, backlog_share=lambda _: 0))
    assert seen[:3] == [(3, 4, 2)] * 3 and {count for count, *_ in seen} == {3}


def test_every_idle_thread_joins_a_map():
    barrier = threading.Barrier(32, timeout=WAIT)
    with Workers(32) as workers:
        assert sorted(workers.map(lambda _: barrier.wait(), range(32))) == list(range(32))
