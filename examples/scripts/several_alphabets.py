"""See what residues, structure states and both together say about each pair."""

from pathlib import Path

import kinseek

structures = Path(__file__).parent.parent / "structures"
for result in kinseek.search_alphabets(structures, structures, alphabets=["protein", "3di", "3di+aa"], evalue=1e-3):
    for hit in result.hits:
        evidence = ", ".join(f"{name} {found.evalue:.0e}" for name, found in hit.evidence.items())
        print(f"{hit.query} - {hit.target}: combined {hit.evalue:.0e} ({evidence})")
