"""These functions say which files a query gets, and make their content."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

from kinseek.base.errors import OptionError
from kinseek.workflows.msa import alphafold3, boltz, layout
from kinseek.workflows.msa.chains import ChainRows
from kinseek.workflows.msa.queries import Query
from kinseek.workflows.msa.rows import Rows

_SUFFIXES = {"a3m": ".a3m", "boltz": ".yaml", "af3": ".json"}
FORMATS = tuple(_SUFFIXES)


class Aligned(NamedTuple):
    query: Query
    chains: Sequence[ChainRows]
    """These are the rows of its distinct proteins, in order."""
    pairing: str

    def _names(self) -> list[bytes]:
        return layout.chain_names(len(self.chains)) if len(self.query.chains) > 1 else [self.query.name.encode()]

    def a3m(self) -> bytes:
        if len(self.query.chains) == 1:
            return layout.chain_a3m(self._names()[0], self.chains[0])
        return layout.complex_a3m(self.chains, list(Counter(self.query.chains).values()), self.pairing)

    def templates(self) -> bytes:
        return b"".join(map(layout.template_table, self._names(), self.chains))

    def with_paired_rows(self) -> Iterator[tuple[ChainRows, Rows]]:
        paired = layout.paired_rows(self.chains, self.pairing) if len(self.chains) > 1 else [Rows([], [])]
        return zip(self.chains, paired, strict=True)


def parse_formats(given: str | Sequence[str] | None) -> list[str]:
    """Return the formats of a list, or of a string with commas. None gives none, which stands for the default."""
    if given is None:
        return []
    names = given.replace(",", " ").split() if isinstance(given, str) else list(given)
    if not names or not set(names) <= set(FORMATS):
        raise OptionError(f"--formats is {given!r}, but must be some of {', '.join(FORMATS)}")
    return names


def _starts_with(path: Path, start: bytes) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(start)) == start
    return False


class QueryFiles:
    """The files of one query."""

    def __init__(self, folder: Path, query: Query, formats: Sequence[str], has_templates: bool) -> None:
        """Without `formats`, a complex gets all, and a single protein only its A3M.

        A predictor's input that kinseek wrote under this name is written again, as it may be of another complex.
        """
        starts = {"boltz": boltz.YAML_START, "af3": alphafold3.json_start(query.stem)}
        earlier = [
            name for name, start in starts.items() if _starts_with(folder / (query.stem + _SUFFIXES[name]), start)
        ]
        formats = [*(formats or (FORMATS if query.is_complex else FORMATS[:1])), *earlier]
        suffixes = [".m8"] * has_templates + [_SUFFIXES[name] for name in formats]
        self._by_suffix = {suffix: folder / (query.stem + suffix) for suffix in suffixes}
        sequences = dict.fromkeys(map(bytes.decode, query.chains)) if "boltz" in formats else ()
        self._tables = {sequence: folder / f"{query.stem}_{number}.csv" for number, sequence in enumerate(sequences)}
        self.paths = [*self._tables.values(), *self._by_suffix.values()]
        self.outdated: list[Path] = []
        """The CSV files of chains that an earlier complex of this name had, and this one lacks."""
        if "boltz" in earlier:
            listing = self._by_suffix[".yaml"].read_bytes()
            further = (folder / f"{query.stem}_{number}.csv" for number in count(len(self._tables)))
            self.outdated += takewhile(lambda path: f'/{path.name}"'.encode() in listing, further)
        others = (folder / (query.stem + suffix) for suffix in (".a3m", ".m8") if suffix not in suffixes)
        self.doubtful = [path for path in others if path.exists()]
        """Files that may be outdated too, but do not show which program wrote them."""

    def contents(self, aligned: Aligned) -> Iterator[bytes]:
        """Yield the content of each of the `paths`."""
        query = aligned.query
        if self._tables:
            yield from (boltz.chain_csv(*each) for each in aligned.with_paired_rows())
        for suffix in self._by_suffix:
            if suffix == ".yaml":
                yield boltz.complex_yaml(query.entities, self._tables)
            elif suffix == ".json":
                fields = {
                    chain.sequence.decode(): alphafold3.alignment_fields(chain, paired)
                    for chain, paired in aligned.with_paired_rows()
                }
                yield alphafold3.complex_json(query.stem, query.entities, fields)
            else:
                yield aligned.a3m() if suffix == ".a3m" else aligned.templates()
