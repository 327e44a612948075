"""A public class wraps an internal object. This module is the one way for kinseek's own code to reach that object."""

from typing import Any, Protocol, TypeVar

from kinseek.plugin import Records
from kinseek.store.database_file import DatabaseFile

Internal = TypeVar("Internal", covariant=True)
Public = TypeVar("Public")


class Wrapper(Protocol[Internal]):
    """This describes a public class that keeps an internal object out of its users' sight."""

    @property
    def _internal(self) -> Internal: ...


def internal_of(public: Wrapper[Internal]) -> Internal:
    """Return the internal object, such as the `HitStream` of `Results` or the `DatabaseFile` of a `Database`."""
    return public._internal  # noqa: SLF001


def unwrapped(value: object) -> Any:
    """Return the file of a `Database` or the records of a `Profile`, and any other input as it is."""
    internal = getattr(value, "_internal", None)
    return internal if isinstance(internal, (DatabaseFile, Records)) else value


def assembled(kind: type[Public], /, **attributes: Any) -> Public:
    """Return an instance with these attributes, as unpickling makes one: frozen or not, and without `__init__`."""
    public = object.__new__(kind)
    public.__dict__.update(attributes)
    return public


def copied_as(kind: type[Public], original: object, **changes: Any) -> Public:
    """Return a copy that keeps the original's internal object, which `dataclasses.replace` would lose."""
    copy = object.__new__(kind)
    copy.__dict__.update(original.__dict__, **changes)
    return copy
