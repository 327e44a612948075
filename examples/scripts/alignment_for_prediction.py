"""Write an A3M file for each query into the folder `msas`, as structure predictors read them."""

from pathlib import Path

import kinseek

examples = Path(__file__).parent.parent
kinseek.msa(examples / "queries.fasta", examples / "targets.fasta").write("msas")
for path in sorted(Path("msas").iterdir()):
    print(f"{path}: {path.read_text().count('>')} rows")
