"""These functions turn the options of a request into the settings of its search."""

import contextlib
from collections.abc import Mapping
from typing import Any

from kinseek.api.session import SearchSession
from kinseek.base.errors import OptionError
from kinseek.config.choosing import choose_readers
from kinseek.config.resolving import check_options, resolve_settings
from kinseek.config.settings import ALIGNMENT_TYPES, MULTIMER_OPTIONS, SearchSettings
from kinseek.server.protocol import REQUEST_OPTIONS

OPTION_LIMITS = {"max_seqs": 100_000, "num_iterations": 10}
_TRUTHS = {"1": True, "true": True, "0": False, "false": False}


def settings_for_request(session: SearchSession, given: Mapping[str, Any]) -> SearchSettings:
    """Return the server's settings with the request's options, whose values may be text, as in a URL."""
    own, asked = dict(session.settings.given), _checked_options(given)
    if not asked:
        return session.settings
    # What a request turns off or replaces takes the server's dependent options along.
    if asked.get("multimer") is False:
        own = {name: value for name, value in own.items() if all(name != each.name for each in MULTIMER_OPTIONS)}
    if asked.keys() & {"aligner", "alignment_type"}:
        own.pop("alignment_type", None)
        if "aligner" in asked or own.get("aligner") == "tmalign" or asked["alignment_type"] == 1:
            own.pop("aligner", None)
    alphabet = ALIGNMENT_TYPES.get(asked.get("alignment_type", -1), {}).get("alphabet")
    if alphabet and alphabet != own.get("alphabet", session.targets.records.manifest["alphabet"]):
        raise OptionError(f"--alignment-type {asked['alignment_type']} needs a server with --alphabet {alphabet}")
    if asked.get("multimer") and not _has_all_chains(session):
        raise OptionError("the database is clustered, so complexes need a server that was started with --multimer")
    return resolve_settings(own | asked)


def _checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for name, value in given.items():
        if name not in REQUEST_OPTIONS:
            raise OptionError(
                f"a request cannot set {name[:40]!r}, only format, format_output, {', '.join(REQUEST_OPTIONS)}"
            )
        if isinstance(value, str):
            kind = REQUEST_OPTIONS[name].type
            with contextlib.suppress(ValueError, KeyError):  # The option's own check then names the cause.
                value = _TRUTHS[value.lower()] if kind is bool else kind(value)
        values[name] = value
    values = check_options(REQUEST_OPTIONS.values(), values)
    for name, most in OPTION_LIMITS.items():
        if values.get(name, 0) > most:
            raise OptionError(f"{name} is over the server's limit of {most:,}")
    return values


def _has_all_chains(session: SearchSession) -> bool:
    """Return False if only the representatives of another program's clustered database were loaded."""
    settings = session.settings
    if settings.multimer or settings.expand:
        return True
    readers, paths = choose_readers(settings), session.targets.paths
    return all(each.with_members(path) == path for each in readers for path in paths if each.files_of(path))
