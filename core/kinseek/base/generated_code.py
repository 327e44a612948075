"""Python writes the methods of each dataclass and named tuple as text, and compiles that in every process.

For kinseek's classes that is an eighth of a small search. A command therefore keeps the compiled code in the cache.
"""

import collections
import contextlib
import dataclasses
import marshal
import sys
from collections.abc import Callable, Iterator
from typing import Any

from kinseek.base.cache import map_entry, takes_shortcuts, write_entry

_ENTRY = "generated-code"
_MOST_TEXTS = 2000
_NEWEST_TESTED_PYTHON = (3, 14)


@contextlib.contextmanager
def caching_generated_code() -> Iterator[None]:
    if not takes_shortcuts() or sys.version_info[:2] > _NEWEST_TESTED_PYTHON:
        yield
        return
    identity = repr((sys.implementation.cache_tag, sys.version, sys.flags.optimize)).encode()
    # Each code is unmarshalled on use, as the entry also has that of all other commands.
    known: dict[str, bytes] = marshal.loads(stored) if (stored := map_entry(_ENTRY, identity)) else {}
    known = known if len(known) < _MOST_TEXTS else {}
    count = len(known)

    def compiling_once(run: Callable[..., Any]) -> Callable[..., Any]:
        def run_text(text: Any, *namespaces: Any) -> Any:
            if not isinstance(text, str):
                return run(text, *namespaces)
            if text not in known:
                known[text] = marshal.dumps(compile(text, "<string>", run.__name__))
            return run(marshal.loads(known[text]), *namespaces)

        return run_text

    # These names hide the built-in functions within the two modules.
    vars(dataclasses)["exec"], vars(collections)["eval"] = compiling_once(exec), compiling_once(eval)
    try:
        yield
    finally:
        del vars(dataclasses)["exec"], vars(collections)["eval"]
        if len(known) > count:
            write_entry(_ENTRY, identity, marshal.dumps(dict(known)))
