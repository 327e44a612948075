"""These modules give databases a taxonomy, and label queries by it."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

import kinseek
from kinseek.compat.mmseqs import layout
from kinseek.compat.mmseqs.cache import cached
from kinseek.compat.mmseqs.comparing import Sequences, as_targets, options_for
from kinseek.compat.mmseqs.databases import Database, Outputs, new_database
from kinseek.compat.mmseqs.flags import Flags, one_of
from kinseek.compat.mmseqs.modules.searching import refuse_existing
from kinseek.compat.mmseqs.taxonomy_file import write_taxonomy

_UNCLASSIFIED = b"0\tno rank\tunclassified\n"
_BATCH = 1 << 14
_ROOT = 1
_LARGEST_TAXID = (1 << 31) - 1


def _require_taxonomy(path: str) -> None:
    for suffixes in (["_mapping"], ["_taxonomy", "_nodes.dmp"]):
        if not any(Path(name + end).exists() for name in (path, layout.whole_database(path)) for end in suffixes):
            raise kinseek.InputError(f"{path}: has no taxonomy, as {path}{suffixes[0]} is missing; run createtaxdb")


class KeyedTaxonomy:
    """This is a database's taxonomy, with the taxid of each key."""

    def __init__(self, path: str) -> None:
        self._sequences = Sequences(layout.whole_database(path))
        _require_taxonomy(path)
        with tempfile.TemporaryDirectory() as spare_folder:
            self.tree = kinseek.Taxonomy(cached(path, spare_folder))
            self._taxids = self.tree.record_taxids
        self.lineage: Callable[[int], tuple[int, ...]] = cache(self._lineage)

    def _lineage(self, taxid: int) -> tuple[int, ...]:
        """Return the taxids from the root down to this one, or none if it is 0 or unknown."""
        path = self.tree.path(taxid) if 0 < taxid < 1 << 63 else []
        return (_ROOT, *path) if path or taxid == _ROOT else ()

    def describer(self, lca_ranks: str, tax_lineage: int) -> Callable[[int], tuple[bytes, bytes]]:
        """Return a function that gives a taxon's taxid, rank and name; and the further fields, each after a tab."""
        one_of("--tax-lineage", tax_lineage, range(3))
        tree, ranks = self.tree, [rank.strip() for rank in lca_ranks.replace(";", ",").split(",") if rank.strip()]
        names_at = tree.names_at(ranks)

        @cache
        def describe(taxid: int) -> tuple[bytes, bytes]:
            more, path = [names_at(taxid)] * bool(ranks), tree.path(taxid) or [taxid]
            if tax_lineage:
                more.append(tree.lineage(taxid) if tax_lineage == 1 else ";".join(map(str, path)))
            return f"{path[-1]}\t{tree.rank(taxid)}\t{tree.name(taxid)}".encode(), "\t".join(["", *more]).encode()

        return describe

    def taxids_of(self, keys: Sequence[int]) -> list[int]:
        """Return the taxids of these keys, without those of empty records."""
        return self._taxids[self._sequences.records_of(keys, "the result")].tolist()

    def taxid_of_each(self, keys: Sequence[int]) -> list[int]:
        """Return a taxid for each of these keys, which is 0 for an empty record."""
        taxids = np.zeros(len(keys), np.int64)
        taxids[~np.isin(keys, self._sequences.empty_keys)] = self.taxids_of(keys)
        return taxids.tolist()


def add_taxonomy(path: str, keys: Iterable[int], tree: kinseek.Taxonomy, outputs: Outputs) -> None:
    """Write the two files of a taxonomy. `keys` are those of the records of the tree's database."""
    if (taxa := tree.taxa()).taxids.max() > _LARGEST_TAXID:
        raise kinseek.InputError(f"{path}_taxonomy: MMseqs2's format has no room for the taxid {taxa.taxids.max()}")
    pairs = zip(keys, tree.record_taxids.tolist(), strict=True)
    outputs.file(f"{path}_mapping").writelines(b"%d\t%d\n" % pair for pair in pairs if pair[1])
    write_taxonomy(taxa, outputs.file(f"{path}_taxonomy"))


def createtaxdb(
    database: str, tmp: str, *, ncbi_tax_dump: str = "", tax_mapping_file: str = "", tax_db_mode: int = 1
) -> None:
    """DB TMP: add a taxonomy. Without a file of ids and taxids, these come from OX= or TaxID= in the headers."""
    if not ncbi_tax_dump:
        raise kinseek.OptionError("createtaxdb needs --ncbi-tax-dump, with NCBI's taxdump.tar.gz or its folder")
    keys = Sequences(database).record_keys.tolist()
    with tempfile.TemporaryDirectory(dir=tmp) as folder, Outputs(tax_mapping_file) as outputs:
        maps = [tax_mapping_file] * bool(tax_mapping_file)
        copy = Path(folder, "taxa.h5")
        built = kinseek.Database.create(copy, database, taxdump=ncbi_tax_dump, taxon_map=maps, members=False)
        add_taxonomy(database, keys, kinseek.Taxonomy(built), outputs)


def taxonomy(query: str, target: str, result: str, tmp: str, *, flags: Flags) -> None:
    """QUERY TARGET RESULT TMP: label each query with a taxon."""
    refuse_existing(result)
    queries = Sequences(query)
    options = options_for(kinseek.classify, flags, queries, Database(target, *layout.SEQUENCE_KINDS))
    _require_taxonomy(target)
    with new_database(result, layout.TAXA, query, target) as writer, tempfile.TemporaryFile(dir=tmp) as table:
        if keys := queries.record_keys.tolist():
            kinseek.classify(query, as_targets(target, options, tmp)[0], **options).write(table)
            table.seek(0)
            writer.add_all((key, line.partition(b"\t")[2]) for key, line in zip(keys, table, strict=True))
        writer.add_all((key, _UNCLASSIFIED) for key in queries.empty_keys)


def lca(
    target: str, result: str, output: str, *, lca_ranks: str = "", tax_lineage: int = 0, blacklist: str | None = None
) -> None:
    """TARGET RESULT OUTPUT: label each entry with the lowest common ancestor of its targets."""
    taxa, hits = KeyedTaxonomy(target), Database(result)
    tree, describe = taxa.tree, taxa.describer(lca_ranks, tax_lineage)
    if blacklist:  # An entry is a taxid, and then perhaps its name. The taxonomy may lack those of MMseqs2's default.
        words = [entry.partition(":")[0] for entry in blacklist.split(",")]
        blacklist = ",".join(word for word in words if not word.isdigit() or tree.path(int(word)))

    entries = iter(hits)
    with new_database(output, layout.TAXA, target, result) as writer:
        while some := list(islice(entries, _BATCH)):
            groups = [taxa.taxids_of([key for key, _ in hits.lines(entry, key)]) for key, entry in some]
            for (key, _), taxid in zip(some, tree.common_ancestors(groups, blacklist), strict=True):
                writer.add(key, b"%b%b\n" % describe(taxid))


def taxonomyreport(target: str, result: str, output: str, *, report_mode: int = 0) -> None:
    """TARGET RESULT OUTPUT: count labels, hits or sequences by taxon, as 0: Kraken's report, or 1: a chart in HTML."""
    one_of("--report-mode", report_mode, (0, 1))
    taxa, counted, counts = KeyedTaxonomy(target), Database(result), Counter[int]()
    if counted.kind in layout.SEQUENCE_KINDS:
        counts.update(taxa.taxid_of_each(counted.keys()))
    else:
        for key, entry in counted:
            numbers = [number for number, _ in counted.lines(entry, key)]
            counts.update(numbers if counted.kind == layout.TAXA else taxa.taxids_of(numbers))
    with Outputs(target, result) as outputs:
        outputs.flat_file(output).write(taxa.tree.report(counts, html=bool(report_mode)))
