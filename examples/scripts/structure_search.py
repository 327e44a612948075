"""Search one structure against a folder, and show the best relative's alignment."""

from pathlib import Path

import kinseek

structures = Path(__file__).parent.parent / "structures"
(result,) = kinseek.search(structures / "1a5z_A.pdb.gz", structures, evalue=0.01)
for hit in result.hits:
    print(f"{hit.target}: E {hit.evalue:.1e}, TM-score {hit.qtmscore:.2f}, {hit.fident:.0%} identical")
print(result.hits[1].pairwise)
