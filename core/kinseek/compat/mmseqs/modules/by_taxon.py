"""These modules filter, extend and join the entries of a database by their taxa."""

from collections import Counter
from collections.abc import Callable
from functools import cache

from kinseek import InputError, OptionError
from kinseek.compat.mmseqs import layout, taxon_expressions
from kinseek.compat.mmseqs.databases import Database, new_database
from kinseek.compat.mmseqs.flags import one_of
from kinseek.compat.mmseqs.modules.entries import write_subset
from kinseek.compat.mmseqs.modules.taxonomy import KeyedTaxonomy

_OF_QUERY, _OF_TARGET = 1, 2


def _is_listed(taxa: KeyedTaxonomy, expression: str) -> Callable[[int], bool]:
    def known(taxid: int) -> int:
        if taxid and not taxa.lineage(taxid):
            raise OptionError(f"--taxon-list has the taxid {taxid}, which is not in the database's taxonomy")
        return taxa.lineage(taxid)[-1] if taxid else 0

    test = taxon_expressions.parse(expression, known)
    return cache(lambda taxid: test(taxa.lineage(taxid) or [0]))


def filtertaxseqdb(database: str, output: str, *, taxon_list: str = "", subdb_mode: int = 0) -> None:
    """DB OUTPUT: keep the sequences whose taxa fit an expression such as 2&&!562."""
    taxa, keys = KeyedTaxonomy(database), Database(database).keys()
    is_listed = _is_listed(taxa, taxon_list)
    kept = [key for key, taxid in zip(keys, taxa.taxid_of_each(keys), strict=True) if is_listed(taxid)]
    write_subset(kept, database, output, subdb_mode)


def filtertaxdb(target: str, labels: str, output: str, *, taxon_list: str = "") -> None:
    """TARGET LABELS OUTPUT: keep the lines that start with a taxid that fits an expression such as 2&&!562."""
    is_listed, entries = _is_listed(KeyedTaxonomy(target), taxon_list), Database(labels)
    with new_database(output, entries.kind, target, labels) as writer:
        for key, entry in entries:
            writer.add(key, b"".join(b"%d%b\n" % line for line in entries.lines(entry, key) if is_listed(line[0])))


def addtaxonomy(
    target: str, result: str, output: str, *, lca_ranks: str = "", tax_lineage: int = 0, pick_id_from: int = _OF_TARGET
) -> None:
    """TARGET RESULT OUTPUT: add to each line the taxon of 1: its query, or 2: its target. Others are dropped."""
    one_of("--pick-id-from", pick_id_from, (_OF_QUERY, _OF_TARGET))
    taxa, entries = KeyedTaxonomy(target), Database(result)
    describe = taxa.describer(lca_ranks, tax_lineage)
    with new_database(output, entries.kind, target, result) as writer:
        for key, entry in entries:
            lines = entry.splitlines()
            if pick_id_from == _OF_QUERY:
                taxids = taxa.taxid_of_each([key]) * len(lines)
            else:
                numbers = [number for number, _ in entries.lines(entry, key)]
                taxids = numbers if entries.kind == layout.TAXA else taxa.taxid_of_each(numbers)
            known = ((line, taxid) for line, taxid in zip(lines, taxids, strict=True) if taxa.lineage(taxid))
            writer.add(key, b"".join(b"%b\t%b%b\n" % (line, *describe(taxid)) for line, taxid in known))


def aggregatetax(
    target: str,
    sets: str,
    labels: str,
    output: str,
    *,
    majority: float = 0.5,
    vote_mode: int = 1,
    lca_ranks: str = "",
    tax_lineage: int = 0,
) -> None:
    """TARGET SETS LABELS OUTPUT: give each set the deepest taxon of at least this share of its labelled members."""
    if not 0 <= majority <= 1:
        raise OptionError(f"--majority is {majority}, but must be between 0 and 1")
    taxa, members, labelled = KeyedTaxonomy(target), Database(sets), Database(labels)
    describe = taxa.describer(lca_ranks, tax_lineage)

    def lineage_of(member: int) -> tuple[int, ...]:
        if not (lines := labelled.lines(labelled[member], member)):
            return ()
        if lines[0][0] and not taxa.lineage(lines[0][0]):
            raise InputError(f"{labels}, entry {member}: has the taxid {lines[0][0]}, which {target} lacks")
        return taxa.lineage(lines[0][0])

    with new_database(output, layout.TAXA, target, sets, labels) as writer:
        for key, entry in members:
            lineages = [lineage_of(member) for member, _ in members.lines(entry, key)]
            votes, voters = Counter(taxid for each in lineages for taxid in each), sum(map(bool, lineages))
            enough = [taxid for taxid, count in votes.items() if count >= majority * voters - 1e-9]
            winner = max(enough, key=lambda taxid: (len(taxa.lineage(taxid)), votes[taxid], -taxid), default=0)
            name, more = describe(winner)
            counts = len(lineages), voters, votes[winner], int(100 * votes[winner] / max(1, voters) + 0.5) / 100
            writer.add(key, b"%b\t%d\t%d\t%d\t%.3f%b\n" % (name, *counts, more))
