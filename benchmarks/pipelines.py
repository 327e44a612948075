"""`kinseek-mmseqs` beside MMseqs2, as other programs call it."""

from harness import Bench, Timing, seconds, speed_up
from sensitivity import read_hits
from sets import make_sequence_sets

STEPS = (
    "createdb uniprot.fasta chain_db",
    "search chain_db chain_db chain_result tmp --threads {{threads}}",
    "convertalis chain_db chain_db chain_result {output} --threads {{threads}}",
)


def _chain(bench: Bench, program: str, output: str) -> list[Timing]:
    for path in bench.work.glob("chain_*"):
        path.unlink()
    return [bench.time(f"{program} {step.format(output=output)}") for step in STEPS]


def _total(timings: list[Timing]) -> Timing:
    return Timing(sum(each.seconds for each in timings), max(each.megabytes for each in timings))


def modules(bench: Bench) -> None:
    """uniprot against itself, by three modules."""
    make_sequence_sets(bench.data, bench.work)
    bench.time("kinseek easy-search queries.fasta uniprot.fasta ours.m8 tmp -s 5.7")  # Compiles the kernels.
    plain = "kinseek search uniprot.fasta uniprot.fasta -o plain.m8 --threads {threads}"
    turns = [(bench.time(plain), _chain(bench, "kinseek-mmseqs", "ours.m8")) for _ in range(3)]
    search, chain = sorted(turn[0] for turn in turns)[1], sorted((turn[1] for turn in turns), key=_total)[1]
    peer = _chain(bench, "mmseqs", "hits.m8") if bench.has("mmseqs") else None
    peer_total, found, expected = peer and _total(peer), "-", []
    if peer:
        ours, theirs = read_hits(bench.work / "ours.m8"), read_hits(bench.work / "hits.m8")
        expected = [
            t in ours[q] for q, row in theirs.items() for t, evalue in row.items() if t != q and evalue <= 1e-10
        ]
        found = f"{sum(expected):,} ({sum(expected) / len(expected):.2%})"
    rows = [
        [
            "`kinseek-mmseqs`",
            *map(seconds, (*chain, _total(chain))),
            speed_up(_total(chain), peer_total or None),
            found,
        ],
        ["`kinseek search`", "", "", "", seconds(search), speed_up(search, peer_total or None), ""],
        *([["MMseqs2", *map(seconds, (*peer, _total(peer))), "", f"{len(expected):,}"]] if peer else []),
    ]
    header = ["Run", "`createdb`", "`search`", "`convertalis`", "Seconds in all", "Speed-up", "MMseqs2's pairs"]
    bench.publish("modules", header, rows)
