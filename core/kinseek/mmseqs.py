"""These functions are for programs that speak MMseqs2's language. Importing this module loads no NumPy.

`layout` serves the built-in reader of MMseqs2's databases, and may change in any release.
"""

from collections.abc import Callable, Sequence
from typing import Any

from kinseek.base.accessions import accession
from kinseek.base.errors import OptionError
from kinseek.compat.mmseqs import layout as layout

__all__ = ["accession", "keywords"]


def keywords(flags: Sequence[str], function: Callable[..., Any]) -> dict[str, Any]:
    """Translate flags of MMseqs2 or Foldseek into the keywords of a function such as `search` or `cluster`.

    As in `kinseek easy-search`, a flag that only tunes their internals is logged and ignored, and one that would
    change the results is refused if kinseek lacks it. `-v` is left to the caller.
    """
    from kinseek.compat.mmseqs.flags import split
    from kinseek.compat.mmseqs.options import translate

    paths, values = split(flags)
    if paths:
        raise OptionError(f"{paths[0]} is not a flag")
    return translate(values, function)
