"""What all plugin kinds share: a name and options."""

import numbers
import os
from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from kinseek.errors import OptionError
from kinseek.jit import Array

if TYPE_CHECKING:
    from kinseek.plugin.interfaces import HitTable


@dataclass(frozen=True)
class Option:
    """One setting, declared once: a keyword in Python, and `--name-with-dashes` on the command line."""

    name: str
    type: Callable[[Any], Any]
    """`int`, `float`, `str` or `bool`."""
    default: Any
    help: str
    _: KW_ONLY
    short: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[Any, ...] | None = None

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def flags(self) -> tuple[str, ...]:
        return (self.short, self.flag) if self.short else (self.flag,)

    def check(self, value: Any) -> Any:
        """`value` as this option's type, or an `OptionError`."""
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if self.type is bool:
            fits, wanted = value in (0, 1), "0 or 1"
        elif self.type is int:
            fits, wanted = isinstance(value, numbers.Integral), "a whole number"
        elif self.type is float:
            fits, wanted = isinstance(value, numbers.Real) and value == value, "a number"
        else:
            fits, wanted = isinstance(value, str), "text"
        if fits and self.choices and value not in self.choices:
            fits, wanted = False, f"one of {', '.join(map(str, self.choices))}"
        if fits and self.minimum is not None and value < self.minimum:
            fits, wanted = False, f"at least {self.minimum}"
        if fits and self.maximum is not None and value > self.maximum:
            fits, wanted = False, f"at most {self.maximum}"
        if not fits:
            raise OptionError(f"{'/'.join(self.flags)} is {value!r}, but must be {wanted}")
        return self.type(value)


@dataclass(frozen=True)
class Columns:
    """Output columns that are worked out together."""

    names: tuple[str, ...]
    compute: Callable[["HitTable"], Sequence[Array]]
    """An array for each name, with a value per hit: numbers, or strings as objects."""
    _: KW_ONLY
    query_fields: tuple[str, ...] = ()
    target_fields: tuple[str, ...] = ()
    """The fields that the records of each side must have."""


class Plugin(ABC):
    """A named part. Each declared option becomes an attribute; the docstring's first line is shown in listings."""

    kind: ClassVar[str]
    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()
    stored_options: ClassVar[tuple[Option, ...]] = ()
    """Those of its options that shape what a database stores: an alphabet's segments, or a prefilter's index."""
    columns: ClassVar[tuple["Columns", ...]] = ()
    """Output columns that it adds to every search whose records have what they need."""
    priority: ClassVar[int] = 0
    """Of the plugins that fit, `auto` takes the highest. Built-ins are above 0, so a new plugin changes no default."""

    def __init__(self, **values: Any) -> None:
        for option in self.options:
            value = values.pop(option.name, None)
            setattr(self, option.name, option.default if value is None else option.check(value))
        if values:
            raise OptionError(f"the {self.kind} {self.name} has no option {', '.join(values)}")
