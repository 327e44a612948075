"""Every kind of plugin has a name and options."""

from abc import ABC
from typing import Any, ClassVar

from kinseek.base.errors import OptionError
from kinseek.base.option import Option
from kinseek.plugin.hits import Columns


class Plugin(ABC):
    """A plugin is a named part of a search. Each option that it declares becomes an attribute of its instances.

    The first line of a plugin's docstring is its caption in `kinseek plugins`.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    options: ClassVar[tuple[Option, ...]] = ()
    stored_options: ClassVar[tuple[Option, ...]] = ()
    """These are those of its options that shape what a database stores: an alphabet's segments, or an index."""
    columns: ClassVar[tuple[Columns, ...]] = ()
    """The plugin adds these output columns to every search whose records have the fields that they need."""
    priority: ClassVar[int] = 0
    """Of the plugins that fit, `auto` takes the highest. Built-in defaults are above 0, and so stay the defaults."""

    @classmethod
    def caption(cls) -> str:
        return (cls.__doc__ or "").strip().partition("\n")[0]

    def __init__(self, **values: Any) -> None:
        for option in self.options:
            value = values.pop(option.name, None)
            setattr(self, option.name, option.default if value is None else option.check(value))
        if values:
            raise OptionError(f"the {self.kind} {self.name} has no option {', '.join(values)}")
