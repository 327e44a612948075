"""An `Option` describes one setting, of the core or of a plugin."""

import numbers
import os
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from kinseek.base.errors import OptionError


@dataclass(frozen=True)
class Option:
    """An option is declared once. It becomes a keyword in Python, and `--name-with-dashes` on the command line."""

    name: str
    type: Callable[[Any], Any]
    """This is `int`, `float`, `str` or `bool`."""
    default: Any
    help: str
    _: KW_ONLY
    short: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[Any, ...] | None = None
    is_list: bool = False
    """Such an option has rising numbers, as text with commas. Its keyword takes a number or a sequence too."""
    is_switch: bool = False
    """The flag of such an option takes no value."""
    spelling: str | None = None
    """This is the flag, if it is to be spelled as another program does."""

    @property
    def flag(self) -> str:
        return self.spelling or "--" + self.name.replace("_", "-")

    @property
    def flags(self) -> tuple[str, ...]:
        return (self.short, self.flag) if self.short else (self.flag,)

    def check(self, value: Any) -> Any:
        """Return `value` converted to this option's type, or raise `OptionError` if it is not allowed."""
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if self.is_list:
            return self._check_list(value)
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

    def _check_list(self, value: Any) -> str:
        words = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
        try:
            values = [float(word) for word in words]
        except (TypeError, ValueError):
            values = []
        if not values or values != sorted(set(values)):
            raise OptionError(f"{self.flag} is {value!r}, but must be a number, or rising numbers separated by commas")
        return ",".join(map(str, map(replace(self, type=float, is_list=False).check, values)))
