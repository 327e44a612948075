"""An option is declared once, as a field of a settings class. Keywords, flags and checks are derived from that.

This module does not import NumPy, so that the server's client can read the declarations and still start quickly.
"""

import dataclasses
from typing import Any, NamedTuple, get_args

from kinseek.base.option import Option


class Declaration(NamedTuple):
    """This holds all that `declare` was told about one option."""

    option: Option
    section: str
    changes_results: bool
    accepts_path: bool


def declare(
    default: Any,
    help: str,
    *,
    section: str,
    short: str | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    choices: tuple[Any, ...] | None = None,
    alphabet_may_set: bool = False,
    changes_results: bool = True,
    accepts_path: bool = False,
    is_switch: bool = False,
    is_list: bool = False,
) -> Any:
    """Return a dataclass field that is also an option, with the field's name and type.

    `section` is the heading that the flag has in `--help`. With `alphabet_may_set`, `default` holds only if the
    alphabet has no default of its own, so `help` must state the defaults. A search can be resumed with another value
    of an option that has `changes_results=False`. With `accepts_path`, the keyword takes a `Path` as well as text.
    With `is_switch`, the flag takes no value.
    """
    shown = None if alphabet_may_set else default
    limits: dict[str, Any] = {"minimum": minimum, "maximum": maximum, "choices": choices}
    option = Option("", str, shown, help, short=short, is_list=is_list, is_switch=is_switch, **limits)
    declaration = Declaration(option, section, changes_results, accepts_path)
    return dataclasses.field(default=default, metadata={Declaration: declaration})


def declarations_of(settings_class: Any) -> dict[str, Declaration]:
    """Return the declarations of a settings class by the names of their options, in the order of the fields."""
    declarations = {}
    for field in dataclasses.fields(settings_class):
        if declaration := field.metadata.get(Declaration):
            types = get_args(field.type) or [field.type]
            value_type = next((number for number in (bool, int, float) if number in types), str)
            option = dataclasses.replace(declaration.option, name=field.name, type=value_type)
            declarations[field.name] = declaration._replace(option=option)
    return declarations


def options_of(settings_class: Any) -> tuple[Option, ...]:
    """Return the options that a settings class declares, in the order of its fields."""
    return tuple(declaration.option for declaration in declarations_of(settings_class).values())
