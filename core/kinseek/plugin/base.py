"""What all plugin kinds share: a name and options."""

from abc import ABC
from typing import Any, ClassVar

from kinseek.base.errors import OptionError
from kinseek.base.option import Option
from kinseek.plugin.hits import Columns


class Plugin(ABC):
    """A named part. Each declared option becomes an attribute; the docstring's first line is shown in listings."""

    kind: ClassVar[str]
    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()
    stored_options: ClassVar[tuple[Option, ...]] = ()
    """Those of its options that shape what a database stores: an alphabet's segments, or a prefilter's index."""
    columns: ClassVar[tuple[Columns, ...]] = ()
    """Output columns that it adds to every search whose records have what they need."""
    priority: ClassVar[int] = 0
    """Of the plugins that fit, `auto` takes the highest. Built-ins are above 0, so a new plugin changes no default."""

    def __init__(self, **values: Any) -> None:
        for option in self.options:
            value = values.pop(option.name, None)
            setattr(self, option.name, option.default if value is None else option.check(value))
        if values:
            raise OptionError(f"the {self.kind} {self.name} has no option {', '.join(values)}")
