"""This reads the body of a search that is sent as JSON."""

import json
from collections import Counter
from typing import Any

from kinseek.base.errors import InputError, error_reason

MOST_LEVELS = 8
"""A query needs five: the body, the queries, a sequence with its coordinates, those, and one atom."""
_MOST_DIGITS = 18
"""Such a number fits 64 bits."""
_TOO_DEEP = f"the JSON is nested more than {MOST_LEVELS} levels deep"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated name, as a dict would silently drop one of its queries."""
    members = dict(pairs)
    if len(members) < len(pairs):
        ((name, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise InputError(f"the JSON has the name {name[:100]!r} twice in one object")
    return members


def _whole_number(text: str) -> int:
    if len(text) > _MOST_DIGITS:
        raise InputError(f"the JSON has a whole number of more than {_MOST_DIGITS} digits")
    return int(text)


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MOST_LEVELS):
        members = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        level = [member for some in members for member in some if isinstance(member, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)


def read_search(content: bytes) -> tuple[str | dict[str, Any], dict[str, Any]]:
    """Return the query, which is a file's text or the records by their ids, and the options."""
    try:
        body = json.loads(content, object_pairs_hook=_without_repeats, parse_int=_whole_number)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the request is not valid JSON: {error_reason(error)}") from error
    _check_depth(body)
    query = body.pop("query", None) if isinstance(body, dict) else None
    if isinstance(query, str):
        return query, body
    if not isinstance(query, dict):
        raise InputError(
            'the JSON must be an object whose "query" is the text of a file, or an object of ids and sequences'
        )
    # JSON has no tuples, so a sequence with its coordinates comes as a list.
    has_sequence = {key for key, value in query.items() if isinstance(value, list) and str in map(type, value[:2])}
    return {key: tuple(value) if key in has_sequence else value for key, value in query.items()}, body
