"""These functions are for programs that speak MMseqs2's language. Importing this module loads no NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

from kinseek.base.accessions import accession
from kinseek.base.errors import OptionError

__all__ = ["accession", "keywords"]


def keywords(flags: Sequence[str], function: Callable[..., Any]) -> dict[str, Any]:
    """Translate flags of MMseqs2 or Foldseek into the keywords of a function such as `search` or `cluster`.

    As in `kinseek easy-search`, a flag that only tunes their internals is logged and ignored, and one that would
    change the results is refused if kinseek lacks it. `-v` is left to the caller.
    """
    import inspect
    import logging

    from kinseek.config.mmseqs_flags import translate

    takes = inspect.signature(function).parameters
    paths, options, notices, _ = translate(flags, takes)
    if paths:
        raise OptionError(f"{paths[0]} is not a flag")
    for notice in notices:
        logging.getLogger("kinseek").warning("%s", notice)
    return {name: value for name, value in options.items() if name in takes}
