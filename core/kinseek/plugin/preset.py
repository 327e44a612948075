"""A preset gives a name to a set of options."""

from collections.abc import Mapping
from typing import Any, ClassVar

from kinseek.plugin.base import Plugin


class Preset(Plugin):
    """A preset is chosen by `--preset NAME`. The first line of its docstring stands in that option's help."""

    kind = "preset"
    values: ClassVar[Mapping[str, Any]] = {}
    """The options that it sets, by keyword. Only those that the user sets and an alphabet's prefilter outrank them."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """These yield to the defaults of a workflow and of the alphabet too."""

    def values_beside(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return `values`. Override this if they depend on the options that the user has set."""
        return self.values
