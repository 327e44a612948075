"""No prefilter."""

import numpy as np

from kinseek.plugin import Pairs, Prefilter, Profiles, SearchContext


class AllPairs(Prefilter):
    """Align every query with every target."""

    name = "none"
    priority = 1
    batch_residues = 2048
    exhaustive = True

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        queries, targets = np.divmod(np.arange(len(profiles) * len(context.targets)), len(context.targets))
        return Pairs(queries, targets, np.zeros_like(queries))
