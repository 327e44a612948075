"""MMseqs2 chooses taxa by an expression of taxids, such as `2&&!562` or `(2,2157)`. A comma means ||."""

import re
from collections.abc import Callable, Collection

from kinseek.base.errors import OptionError

Test = Callable[[Collection[int]], bool]
"""This takes a taxon's lineage, with the root and the taxon itself."""
_MOST_TOKENS_NESTED = 100


def parse(text: str, taxid_of: Callable[[int], int]) -> Test:
    """Return the test. `taxid_of` gives the taxid that stands for one in the text.

    As in MMseqs2, && binds no tighter than ||.
    """
    tokens = re.findall(r"[0-9]{1,18}|&&|\|\||\S", text)[::-1]

    def refuse() -> OptionError:
        return OptionError(f"--taxon-list is {text[:200]!r}, but must be taxids, joined by &&, ||, ! and brackets")

    def operand(depth: int) -> Test:
        token = tokens.pop() if tokens and depth < _MOST_TOKENS_NESTED else ""
        if token == "!":
            negated = operand(depth + 1)
            return lambda lineage: not negated(lineage)
        if token == "(":
            inner = chain(depth + 1)
            if not tokens or tokens.pop() != ")":
                raise refuse()
            return inner
        if not (token.isascii() and token.isdigit()):
            raise refuse()
        taxid = taxid_of(int(token))
        return lambda lineage: taxid in lineage

    def chain(depth: int) -> Test:
        steps = [("||", operand(depth))]
        while tokens and tokens[-1] in ("&&", "||", ","):
            steps.append((tokens.pop(), operand(depth)))

        def test(lineage: Collection[int]) -> bool:
            holds = False
            for operator, step in steps:
                holds = (holds and step(lineage)) if operator == "&&" else (holds or step(lineage))
            return holds

        return test

    whole = chain(0)
    if tokens:
        raise refuse()
    return whole
