"""This prefilter lets every pair through."""

from kinseek.plugin import Pairs, Prefilter, Profiles, SearchContext


class AllPairs(Prefilter):
    """Align every query with every target."""

    name = "none"
    takes_wide_tracks = True
    priority = 1
    batch_residues = 2048
    longest_query = 1 << 31
    exhaustive = True
    scans = True

    def shard_residues(self, context: SearchContext, memory: int) -> int:
        return context.place.whole_residues

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        return Pairs.all(len(profiles), len(context.targets))
