"""These sources have sequences, most with a taxonomy."""

import contextlib
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from urllib.parse import quote

from kinseek.base.byte_sources import open_source
from kinseek.base.errors import InputError
from kinseek.base.output_files import open_output
from kinseek.base.report import count_phrase, log
from kinseek.io.fetching import Fetcher
from kinseek.io.rows import read_rows
from kinseek.workflows.downloads.sources import (
    COLABFOLD,
    NUCLEOTIDES,
    PROTEINS,
    TEMPLATES_RELEASE,
    Fetched,
    Source,
    find,
    members_of,
    release_in,
    unpack,
)

_UNIPROT = "ftp.uniprot.org/pub/databases/uniprot/current_release"
_NCBI = "ftp.ncbi.nlm.nih.gov"
_PDB = "files.wwpdb.org/pub/pdb/derived_data/pdb_seqres.txt.gz"
_SIFTS = "ftp.ebi.ac.uk/pub/databases/msd/sifts/flatfiles/tsv/pdb_chain_taxonomy.tsv.gz"
_GTDB = "data.ace.uq.edu.au/public/gtdb/data/releases/latest"
_GTDB_RANKS = {rank[0]: rank for rank in ("domain", "phylum", "class", "order", "family", "genus", "species")}
_SILVA_RELEASE = "138"
_SILVA = f"ftp.arb-silva.de/release_{_SILVA_RELEASE}/Exports"
_RESFINDER = "bitbucket.org/genomicepidemiology/resfinder_db/get/master.tar.gz"
_KALAMARI = "raw.githubusercontent.com/lskatz/Kalamari/18d71da740546ba4a5117682e1ae2a037379afe0/src/Kalamari_v3.7.tsv"
_EFETCH = "eutils.ncbi.nlm.nih.gov/entrez/eutils/efetch.fcgi?db=nucleotide&rettype=fasta&retmode=text&id="
_RNACENTRAL_RELEASE = "26.0"
_RNACENTRAL = f"ftp.ebi.ac.uk/pub/databases/RNAcentral/releases/{_RNACENTRAL_RELEASE}/sequences"
_GENOMES_AT_ONCE = 20


def _with_checksum(fetcher: Fetcher, location: str) -> Path:
    return fetcher.file(location, find(r"([0-9a-f]{32})", fetcher.text(sums := f"{location}.md5"), sums, "a checksum"))


def _ncbi_taxonomy(fetcher: Fetcher) -> Path:
    return _with_checksum(fetcher, f"{_NCBI}/pub/taxonomy/taxdump.tar.gz")


def _lines(path: Path) -> Iterator[str]:
    with io.TextIOWrapper(io.BufferedReader(open_source(str(path))), errors="replace") as lines:
        yield from lines


def _rows(path: Path, columns: int) -> Iterator[list[str]]:
    for number, line in enumerate(_lines(path), 1):
        if len(row := line.rstrip("\n").split("\t")) >= columns:
            yield [cell.strip() for cell in row[:columns]]
        elif line.strip():
            raise InputError(f"{path}, line {number}: must have {columns} columns")


def _write_taxdump(fetcher: Fetcher, taxa: Iterable[tuple[object, object, str, str]]) -> Path:
    """Write taxa below the root, which has the taxid 1. Each is its taxid, its parent's, its rank and its name."""
    folder, rows = fetcher.subfolder("taxdump"), [(1, 1, "no rank", "root"), *taxa]
    (folder / "nodes.dmp").write_text("".join(f"{taxid}|{parent}|{rank}|\n" for taxid, parent, rank, _ in rows))
    (folder / "names.dmp").write_text("".join(f"{taxid}|{name}||scientific name|\n" for taxid, *_, name in rows))
    return folder


def _uniprot(folder: str, *files: str) -> Source:
    def fetch(fetcher: Fetcher) -> Fetched:
        text, paths = fetcher.text(listing := f"{_UNIPROT}/{folder}/RELEASE.metalink"), []
        release = find(r"<version>\s*([^<\s]+)", text, listing, "the release")
        for file in files:
            entry = rf'<file name="{re.escape(file)}"(?:(?!</file>).)*<hash type="md5">\s*([0-9a-f]{{32}})'
            paths.append(
                fetcher.file(f"{_UNIPROT}/{folder}/{file}", find(entry, text, listing, f"a checksum for {file}"))
            )
        return Fetched(paths, release, _ncbi_taxonomy(fetcher))

    return fetch


def _protein_chains(path: Path) -> Iterator[tuple[str, str]]:
    header, residues = "", list[str]()
    for line in chain(_lines(path), ">"):
        if not line.startswith(">"):
            residues.append(line)
            continue
        if " mol:protein" in header:
            yield header, "".join(residues)
        header, residues = line[1:].strip(), []


def _pdb(fetcher: Fetcher) -> Fetched:
    sequences, taxa, chains = fetcher.file(_PDB), fetcher.file(_SIFTS), fetcher.place("chains.tsv")
    with contextlib.closing(open_source(str(taxa))) as source, chains.open("wb") as file:
        for rows in read_rows(source, ord("\t"), 3):
            entries = zip(*(rows.column(index).texts().raw() for index in range(3)), strict=True)
            file.writelines(b"%b_%b\t%b\n" % entry for entry in entries if entry[2].isdigit())
    return Fetched(_protein_chains(sequences), fetcher.last_modified(_PDB), _ncbi_taxonomy(fetcher), (chains,))


def _blast_volumes(name: str, kind: str, folder: str = "") -> Source:
    """NCBI lists the archives of a BLAST database in a file of metadata. `kind` is prot or nucl."""

    def fetch(fetcher: Fetcher) -> Fetched:
        home = f"{_NCBI}/blast/db/{folder}"
        text = fetcher.text(listing := f"{home}{name}-{kind}-metadata.json")
        release = find(r'"last-updated"\s*:\s*"([\d-]+)', text, listing, "the release")
        files = find(r'"files"\s*:\s*\[([^\]]*\.tar\.gz[^\]]*)\]', text, listing, "the volumes")
        archives = [_with_checksum(fetcher, home + file) for file in re.findall(r'([\w.-]+\.tar\.gz)"', files)]
        volumes = fetcher.subfolder("volumes")
        for archive in archives:
            unpack(archive, volumes)
        options = PROTEINS if kind == "prot" else NUCLEOTIDES
        return Fetched(volumes / name, release, _ncbi_taxonomy(fetcher), options=options)

    return fetch


def _rnacentral(fetcher: Fetcher) -> Fetched:
    sequences = fetcher.file(f"{_RNACENTRAL}/rnacentral_species_specific_ids.fasta.gz")
    return Fetched(sequences, _RNACENTRAL_RELEASE, options=NUCLEOTIDES)


def _gtdb(fetcher: Fetcher) -> Fetched:
    """GTDB has a lineage for each genome, and no taxids. Its taxa are numbered as they come."""
    release, taxids, taxa, of_genome = release_in(fetcher, f"{_GTDB}/VERSION.txt"), dict[str, int](), [], {}
    for table in ("bac120_taxonomy.tsv", "ar53_taxonomy.tsv"):
        for genome, lineage in _rows(fetcher.file(f"{_GTDB}/{table}"), 2):
            of_genome[genome] = 1
            for taxon in lineage.split(";"):
                if taxon not in taxids:
                    taxids[taxon] = len(taxids) + 2
                    taxa.append((taxids[taxon], of_genome[genome], _GTDB_RANKS.get(taxon[:1], "no rank"), taxon[3:]))
                of_genome[genome] = taxids[taxon]
    archive = fetcher.file(f"{_GTDB}/genomic_files_reps/gtdb_proteins_aa_reps.tar.gz")
    with open_output(proteins := fetcher.place("proteins.fasta.zst")) as file:
        for genome, member in members_of(archive, r"(.*)_protein\.faa(?:\.gz)?"):
            file.write(re.sub(rb"(?m)^>\S*", rb"\g<0> TaxID=%d" % of_genome.get(genome, 0), member.read()) + b"\n")
    return Fetched(proteins, release, _write_taxdump(fetcher, taxa))


def _silva(fetcher: Fetcher) -> Fetched:
    sequences = fetcher.file(f"{_SILVA}/SILVA_{_SILVA_RELEASE}_SSURef_NR99_tax_silva.fasta.gz")
    tree, taxa = (
        fetcher.file(f"{_SILVA}/taxonomy/tax_slv_ssu_{_SILVA_RELEASE}.{end}.gz") for end in ("txt", "acc_taxid")
    )
    rows = [(*lineage.rstrip(";").rpartition(";"), taxid, rank) for lineage, taxid, rank in _rows(tree, 3)]
    taxids = {above + separator + name: taxid for above, separator, name, taxid, _ in rows}
    dump = _write_taxdump(fetcher, ((taxid, taxids.get(above, 1), rank, name) for above, _, name, taxid, rank in rows))
    return Fetched(sequences, _SILVA_RELEASE, dump, (taxa,), NUCLEOTIDES)


def _resfinder(fetcher: Fetcher) -> Fetched:
    archive, folder = fetcher.file(_RESFINDER), fetcher.subfolder("genes")
    for name, member in members_of(archive, r"(?!all\.)(.*\.fsa)"):  # all.fsa has every gene again.
        (folder / name).write_bytes(member.read())
    return Fetched(folder, fetcher.last_modified(_RESFINDER), options=NUCLEOTIDES)


def _kalamari(fetcher: Fetcher) -> Fetched:
    """Kalamari is a list of genomes at NCBI. Those that have no accession yet are marked XXX."""
    taxids = {
        accession: taxid
        for _, accession, taxid in _rows(fetcher.file(_KALAMARI), 3)
        if taxid != "taxid" and accession and not accession.startswith("XXX")
    }
    taxa = fetcher.place("taxids.tsv")
    taxa.write_text("".join(f"{accession}\t{taxid}\n" for accession, taxid in taxids.items() if taxid.isdecimal()))
    accessions, genomes = list(taxids), list[Path]()
    for start in range(0, len(accessions), _GENOMES_AT_ONCE):
        listed = ",".join(accessions[start : start + _GENOMES_AT_ONCE])
        genomes.append(fetcher.file(_EFETCH + quote(listed, ","), name=f"genomes{len(genomes) + 1}.fasta"))
    _warn_of_absent(accessions, genomes)
    return Fetched(genomes, "3.7", _ncbi_taxonomy(fetcher), (taxa,), NUCLEOTIDES)


def _warn_of_absent(accessions: Iterable[str], genomes: Iterable[Path]) -> None:
    """Warn of the accessions that NCBI's answers lack."""
    headers = (line for path in genomes for line in _lines(path) if line.startswith(">"))
    sent = {re.split(r"[.\s]", header[1:])[0] for header in headers}
    if absent := [accession for accession in accessions if accession.partition(".")[0] not in sent]:
        log.warning("NCBI did not send %s of the list (first: %s)", count_phrase(len(absent), "genome"), absent[0])


def _colabfold(name: str, *more_archives: str) -> Source:
    """ColabFold's databases bring their own clusters. A later archive replaces files of an earlier one."""

    def fetch(fetcher: Fetcher) -> Fetched:
        archives = [fetcher.file(f"{COLABFOLD}/{each}.tar.gz") for each in (f"{name}.db", *more_archives)]
        folder = fetcher.subfolder("unpacked")
        for archive in archives:
            unpack(archive, folder)
        return Fetched(folder / (name if (folder / f"{name}.tsv").exists() else f"{name}_db"), name.rpartition("_")[2])

    return fetch


def _colabfold_templates(fetcher: Fetcher) -> Fetched:
    return Fetched(fetcher.file(f"{COLABFOLD}/pdb100_{TEMPLATES_RELEASE}.fasta.gz"), TEMPLATES_RELEASE)


SOURCES: dict[str, Source] = {
    "swissprot": _uniprot("knowledgebase/complete", "uniprot_sprot.fasta.gz"),
    "trembl": _uniprot("knowledgebase/complete", "uniprot_trembl.fasta.gz"),
    "uniprotkb": _uniprot("knowledgebase/complete", "uniprot_sprot.fasta.gz", "uniprot_trembl.fasta.gz"),
    **{name: _uniprot(f"uniref/{name}", f"{name}.fasta.gz") for name in ("uniref50", "uniref90", "uniref100")},
    "uniref30": _colabfold("uniref30_2302", "uniref30_2302_newtaxonomy"),
    "colabfold-envdb": _colabfold("colabfold_envdb_202108"),
    "colabfold-templates": _colabfold_templates,
    "pdb": _pdb,
    "nr": _blast_volumes("nr", "prot"),
    "clusterednr": _blast_volumes("nr_cluster_seq", "prot", "experimental/"),
    "gtdb": _gtdb,
    "nt": _blast_volumes("nt", "nucl"),
    "core_nt": _blast_volumes("core_nt", "nucl"),
    "silva": _silva,
    "rnacentral": _rnacentral,
    "resfinder": _resfinder,
    "kalamari": _kalamari,
}
