"""These modules make profiles, with kinseek's own weights and pseudocounts."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import kinseek
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.databases import Database, Outputs, write_text
from kinseek.compat.mmseqs.flags import Flags, one_of
from kinseek.compat.mmseqs.modules.msas import query_centred, split_filter_flags

if TYPE_CHECKING:
    from kinseek.jit import Array

_CODES = bytes((layout.AMINO_ACIDS + bytes([byte])).index(byte) for byte in range(256))
_DIVERSITY = 22
"""MMseqs2 reads this byte only to compare two profiles. Its value 1 stands for a single sequence."""
_A3M, _FASTA = 1, 2


def profile_entry(scores: "Array", query: bytes, consensus: bytes) -> bytes:
    """Return the entry of a profile with these 20 scores a position, in eighths of a bit."""
    import numpy as np

    rows = np.zeros((len(scores), layout.POSITION_BYTES), np.int8)
    rows[:, : len(layout.AMINO_ACIDS)], rows[:, _DIVERSITY] = scores, 1
    for column, letters in ((layout.QUERY_LETTER, query), (layout.CONSENSUS_LETTER, consensus)):
        rows[:, column] = np.frombuffer(letters.translate(_CODES), np.int8)
    return rows.tobytes()


def _entry_of(profile: "kinseek.Profile", query: bytes | None = None) -> bytes:
    return profile_entry(8 * profile.bits(), query or profile.consensus.encode(), profile.consensus.encode())


def result2profile(
    query: str,
    target: str,
    result: str,
    output: str,
    *,
    e_profile: float = 0.001,
    e: float = 0.001,
    filter_msa: int = 1,
    flags: Flags,
) -> None:
    """QUERY TARGET RESULT OUTPUT: make a profile of each query and its hits, or of each cluster."""
    for path in (query, target):
        Database(path, layout.PROTEINS, layout.PROFILES)
    limit = min(e, e_profile)
    is_scored, (options, flags) = (
        Database(result).kind == layout.ALIGNMENTS,
        split_filter_flags(flags, filter_msa, "result2profile"),
    )
    with Outputs(query, target, result) as outputs:
        writer = outputs.sequences(output, layout.PROFILES, query)
        for key, letters, rows in query_centred(query, target, result, flags):
            texts = [
                letters.replace(b"-", b"X"),
                *(row.matches for row in rows if row.evalue <= limit or not is_scored),
            ]
            if letters:
                profile = kinseek.Profile.from_alignment(
                    [text.decode("latin-1") for text in texts], alphabet="protein", **options
                )
                writer.add(key, _entry_of(profile, letters))


def _rows_of(entry: bytes, is_a3m: bool) -> tuple[bytes, Sequence[str]]:
    """Return the first header of an entry, and its rows without those of secondary structure."""
    records = [record.partition(b"\n") for record in (b"\n" + entry).split(b"\n>")[1:]]
    records = [record for record in records if not re.match(rb"(ss|sa|aa)_(dssp|pred|conf)\b", record[0])]
    rows = [re.sub(rb"[\sa-z.]" if is_a3m else rb"\s", b"", text).decode("latin-1") for _, _, text in records]
    return records[0][0].strip() if records else b"", rows


def msa2profile(
    msas: str,
    output: str,
    *,
    match_mode: int = 0,
    match_ratio: float = 0.5,
    msa_type: int = _FASTA,
    filter_msa: int = 1,
    flags: Flags,
) -> None:
    """MSAS OUTPUT: make a profile of each alignment, which is 1: A3M, or 2: aligned FASTA."""
    one_of("--msa-type", msa_type, (_A3M, _FASTA))
    options: dict[str, Any] = split_filter_flags(flags, filter_msa, "msa2profile")[0] | {
        "match_mode": match_mode,
        "match_ratio": match_ratio,
    }
    with Outputs(msas) as outputs:
        outputs.replace_sequences(output)
        profiles, headers = outputs.database(output, layout.PROFILES), outputs.database(f"{output}_h", layout.GENERIC)
        for key, entry in Database(msas):
            header, rows = _rows_of(entry, msa_type == _A3M)
            profile = kinseek.Profile.from_alignment(rows, name=f"{msas}, entry {key}", alphabet="protein", **options)
            profiles.add(key, _entry_of(profile))
            headers.add(key, header + b"\n")


def _write_letters(profiles: str, output: str, letter: int) -> None:
    database = Database(profiles, layout.PROFILES)
    with Outputs(profiles) as outputs:
        writer = outputs.sequences(output, layout.PROTEINS, profiles)
        writer.add_all((key, database.sequence(key, letter) + b"\n") for key in database.keys())  # noqa: SIM118


def profile2consensus(profiles: str, output: str) -> None:
    """PROFILES OUTPUT: write each profile's consensus sequence."""
    _write_letters(profiles, output, layout.CONSENSUS_LETTER)


def profile2repseq(profiles: str, output: str) -> None:
    """PROFILES OUTPUT: write the sequence that each profile was made around."""
    _write_letters(profiles, output, layout.QUERY_LETTER)


def profile2pssm(profiles: str, output: str, *, db_output: bool = False, comp_bias_corr: int = 1) -> None:
    """PROFILES OUTPUT: write each profile as a table of scores, in half bits."""
    import numpy as np

    from kinseek.plugin import format_rows

    database, letters = Database(profiles, layout.PROFILES), layout.AMINO_ACIDS.decode()
    head = "\t".join(["Pos", "Cns", *letters]).encode() + b"\n"

    def table(key: int, entry: bytes) -> bytes:
        if len(entry) % layout.POSITION_BYTES:
            raise kinseek.InputError(f"{profiles}, entry {key}: is damaged, or is in the layout of an old MMseqs2")
        rows = np.frombuffer(entry, np.int8).reshape(-1, layout.POSITION_BYTES)
        scores = np.trunc(rows[:, : len(letters)] / 4).astype(np.int64)
        columns = [np.arange(len(rows)), np.array(list(database.sequence(key).decode()), object), *scores.T]
        title = b"" if db_output else b"Query profile of sequence %d\n" % key
        return title + head + format_rows(columns, ["%s"] * len(columns))

    write_text(output, ((key, table(key, entry)) for key, entry in database), db_output, profiles)
