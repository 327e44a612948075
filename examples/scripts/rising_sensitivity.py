"""Label proteins by searches of rising sensitivity, each for those that still have no hit, and by profiles last.

Usage: rising_sensitivity.py [PROTEINS REFERENCES PROFILES]

Most proteins have a close relative, which the fastest search finds, so few are left for the slow steps. Steinegger and
Söding (2017) annotated a metagenome in this way. This writes labels.tsv, and needs the extra hmmer.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import kinseek

if len(sys.argv) == 4:
    proteins, references, profiles = map(Path, sys.argv[1:])
else:
    examples = Path(__file__).parent.parent
    proteins, references, profiles = examples / "targets.fasta", Path("references.h5"), examples / "families.hmm"
    kinseek.Database.create(references, list(kinseek.Database.create("all.h5", examples / "queries.fasta"))[1:])

search = partial(kinseek.search, target=references, evalue=1e-5, max_accept=1)
steps: dict[str, Callable[[kinseek.Database], kinseek.Results]] = {
    "fast": partial(search, preset="fast", sensitivity=1),
    "k-mers": partial(search, sensitivity=7.5),
    "profiles": partial(kinseek.annotate, profiles=profiles),
}

left = kinseek.Database.create("left.h5", proteins)
with Path("labels.tsv").open("w") as labels:
    labels.write("protein\tstep\ttarget\tevalue\n")
    for name, step in steps.items():
        without_hit = []
        for result in step(left):
            if result.hits:
                best = min(result.hits, key=lambda hit: hit.evalue)
                labels.write(f"{result.query}\t{name}\t{best.target}\t{best.evalue:.1e}\n")
            else:
                without_hit.append(result.query)
        print(f"{name}: {len(left) - len(without_hit)} of {len(left)}")
        if not without_hit:
            break
        left = left.subset(without_hit, f"left_after_{name}.h5")
