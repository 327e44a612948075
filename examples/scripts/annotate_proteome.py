"""Annotate a proteome by sequence and by structure, merge the two, and plot what each of them found.

Usage: annotate_proteome.py [MODELS SEQUENCES STRUCTURES]

MODELS is a folder with a structure of each protein, and the other two are the references, such as Swiss-Prot and the
PDB. This writes annotations.tsv and annotations.png, and needs pandas and matplotlib.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import kinseek

EVALUE, LEAST_COVERAGE = 1e-3, 0.5
examples = Path(__file__).parent.parent
if sys.argv[1:]:
    models, sequences, structures = ([Path(argument)] for argument in sys.argv[1:])
else:
    models = [examples / "structures" / name for name in ("1emd_A.pdb.gz", "d1lfma_.pdb.gz", "1A8O.cif.gz")]
    structures = [examples / "structures" / name for name in ("1a5z_A.pdb.gz", "d1cih__.pdb.gz", "d2pcbb_.pdb.gz")]
    sequences = structures

proteome = kinseek.Database.create("proteome.h5", models)
searches = {
    "sequence": kinseek.search(proteome, sequences, alphabet="protein", evalue=EVALUE),
    "structure": kinseek.search(proteome, structures, evalue=EVALUE),
}
table = pd.DataFrame({"length": {record.id: len(record) for record in proteome}})
for name, results in searches.items():
    best = results.collect().filter(lambda hit: hit.qcov >= LEAST_COVERAGE).top(1)
    table = table.join(best.to_pandas("query,theader,evalue,fident").set_index("query").add_prefix(f"{name}_"))

# A relative by sequence is the closer one, and so says more about function.
table["annotation"] = table["sequence_theader"].combine_first(table["structure_theader"])
found = table[["sequence_evalue", "structure_evalue"]].notna()
table["found_by"] = np.array(["neither", "sequence", "structure", "both"])[found.to_numpy() @ [1, 2]]
table.to_csv("annotations.tsv", sep="\t", index_label="protein")
counts = table["found_by"].value_counts().reindex(["both", "sequence", "structure", "neither"], fill_value=0)
print(", ".join(f"{name}: {count}" for name, count in counts.items()))

figure = Figure(figsize=(9, 4), layout="constrained")
bars, points = figure.subplots(1, 2)
bars.bar(counts.index, counts)
bars.set(xlabel="annotated by", ylabel="proteins")
evidence = -np.log10(table[["sequence_evalue", "structure_evalue"]].astype(float).fillna(1).clip(lower=1e-200))
points.scatter(evidence["sequence_evalue"], evidence["structure_evalue"], s=12)
points.set(xlabel="-log10 E by sequence", ylabel="-log10 E by structure")
figure.savefig("annotations.png", dpi=150)
