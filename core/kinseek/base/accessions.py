"""MMseqs2 shortens ids of well-known forms to their accessions."""

ACCESSION_PLACES = {
    **dict.fromkeys(("sp", "tr", "gb", "ref", "pdb", "bbs", "lcl", "cl"), 1),
    **dict.fromkeys(("pir", "prf", "gnl", "pat"), 2),
    "gi": 3,
}
"""This has the place of the accession among the parts of an id, by its first part."""
CONSENSUS_PREFIX = "consensus_"


def accession(word: str) -> str:
    """Return the id that MMseqs2 takes from a header's first word: the accession in a well-known form, or the word."""
    parts = word.removeprefix(CONSENSUS_PREFIX).split("|")
    place = ACCESSION_PLACES.get(parts[0], 0)
    return parts[place] if 0 < place < len(parts) and parts[place] else "|".join(parts) or word
