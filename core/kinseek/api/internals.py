"""A public class wraps an internal object. This module is the one way for kinseek's own code to reach that object."""

from typing import Any, Protocol, TypeVar

Internal = TypeVar("Internal", covariant=True)


class Wrapper(Protocol[Internal]):
    """This describes a public class that keeps an internal object out of its users' sight."""

    @property
    def _internal(self) -> Internal: ...


def internal_of(public: Wrapper[Internal]) -> Internal:
    """Return the internal object, such as the `HitStream` of `Results` or the `DatabaseFile` of a `Database`."""
    return public._internal  # noqa: SLF001


def unwrapped(value: object) -> Any:
    """Return the internal object of a wrapper, and any other value as it is."""
    return getattr(value, "_internal", value)
