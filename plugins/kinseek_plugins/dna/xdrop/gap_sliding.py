"""Move each gap to its best place between its neighbours.

In a tandem repeat, a wrong diagonal matches nearly as well as the right one. So a seed or a close stretch may lie on
it, and the gap that leaves it then comes too late.
"""

from kinseek.jit import Array
from kinseek_plugins.dna.xdrop.paths import DELETION, INSERTION, MATCH, PairSequences, pair_score


def _best_move(
    pair: PairSequences, old: tuple[int, int], new: tuple[int, int], direction: int, most: int, drop: int
) -> tuple[int, int]:
    """Return the best gain of trading up to `most` pairs from `old` on for those from `new` on, and their number."""
    total = best = best_steps = steps = 0
    while steps < most and total > best - drop:
        total += pair_score(pair, new[0] + direction * steps, new[1] + direction * steps)
        total -= pair_score(pair, old[0] + direction * steps, old[1] + direction * steps)
        steps += 1
        if total > best:
            best, best_steps = total, steps
    return best, best_steps


def slide_gaps(pair: PairSequences, i: int, j: int, runs: Array, drop: int) -> int:
    """Change the runs, which start at residues i and j, and return what the score gains.

    A gap is tried farther away until that is `drop` worse than its best place so far.
    """
    gained = 0
    for run in range(len(runs) - 1):
        operation, length = runs[run] & 3, runs[run] >> 2
        next_i, next_j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        if run and operation != MATCH and runs[run - 1] & 3 == MATCH and runs[run + 1] & 3 == MATCH:
            earlier, back = _best_move(
                pair, (i - 1, j - 1), (next_i - 1, next_j - 1), -1, (runs[run - 1] >> 2) - 1, drop
            )
            later, forth = _best_move(pair, (next_i, next_j), (i, j), 1, (runs[run + 1] >> 2) - 1, drop)
            move = forth if later > earlier else -back
            runs[run - 1], runs[run + 1] = runs[run - 1] + 4 * move, runs[run + 1] - 4 * move
            gained, next_i, next_j = gained + max(earlier, later), next_i + move, next_j + move
        i, j = next_i, next_j
    return gained
