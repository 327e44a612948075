"""A small taxonomy, with proteins that evolved along it."""

import numpy as np

from helpers import mutate, random_protein

BIG = (1 << 62) + 5
# Taxid: parent, rank, name.
TREE = {
    1: (1, "no rank", "root"),
    2: (1, "domain", "Bacteria"),
    10: (2, "family", "Alphaceae"),
    11: (10, "genus", "Alpha"),
    12: (11, "species", "Alpha prima"),
    13: (11, "species", "Alpha </script><b>secunda"),
    BIG: (10, "genus", "Beta"),
    21: (BIG, "species", "Beta prima"),
    30: (1, "realm", "Riboviria"),
    28384: (1, "no rank", "other sequences"),
    32630: (28384, "species", "synthetic construct"),
}
MERGED, DELETED = {99: 12, 98: 99}, [77]
_rng = np.random.default_rng(4)
PROTEINS = {}
for _gene in range(6):
    _ancestor = random_protein(200, _rng)
    _alpha = mutate(_ancestor, 0.2, _rng)
    PROTEINS |= {
        f"g{_gene}t12": mutate(_alpha, 0.05, _rng),
        f"g{_gene}t13": mutate(_alpha, 0.05, _rng),
        f"g{_gene}t21": mutate(_ancestor, 0.2, _rng),
    }
TAGGED = {f"{name} OX={name.split('t')[1]}": text for name, text in PROTEINS.items()}


def dump_files(tree=TREE):
    def lines(rows):
        return "".join("\t|\t".join(map(str, row)) + "\t|\n" for row in rows)

    names = [
        (taxid, text, "", kind)
        for taxid, (*_, name) in tree.items()
        for text, kind in (("alias", "synonym"), (name, "scientific name"))
    ]
    return {
        "nodes.dmp": lines((taxid, parent, rank, "") for taxid, (parent, rank, _) in reversed(tree.items())),
        "names.dmp": lines(names),
        "merged.dmp": lines(MERGED.items()),
        "delnodes.dmp": lines([taxid] for taxid in DELETED),
    }


def write_dump(folder, tree=TREE):
    folder.mkdir(exist_ok=True)
    for name, text in dump_files(tree).items():
        (folder / name).write_text(text)
    return folder
