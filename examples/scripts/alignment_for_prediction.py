"""Write an A3M file for each query into the folder `msas`, as structure predictors read them."""

from pathlib import Path

import kinseek

examples = Path(__file__).parent.parent
results = kinseek.search(examples / "queries.fasta", examples / "targets.fasta", num_iterations=2, max_seqs=10_000)
results.write("msas", format="a3m", per_query=True)
for path in sorted(Path("msas").iterdir()):
    print(f"{path}: {path.read_text().count('>')} rows")
