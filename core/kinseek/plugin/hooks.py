"""A package registers plugins by naming a module in the entry-point group `kinseek` that implements these hooks."""

from collections.abc import Iterable

import pluggy

from kinseek.plugin.aligner import Aligner
from kinseek.plugin.alphabet import Alphabet
from kinseek.plugin.backend import Backend
from kinseek.plugin.output import Output
from kinseek.plugin.prefilter import Prefilter
from kinseek.plugin.preset import Preset
from kinseek.plugin.profile_model import ProfileModel
from kinseek.plugin.reader import Reader
from kinseek.plugin.rescorer import Rescorer

PROJECT = "kinseek"
hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)


@_hookspec
def register_alphabets() -> Iterable[type[Alphabet]]:
    """Return subclasses of `Alphabet`."""
    return ()


@_hookspec
def register_readers() -> Iterable[type[Reader]]:
    """Return subclasses of `Reader`."""
    return ()


@_hookspec
def register_profile_models() -> Iterable[type[ProfileModel]]:
    """Return subclasses of `ProfileModel`."""
    return ()


@_hookspec
def register_prefilters() -> Iterable[type[Prefilter]]:
    """Return subclasses of `Prefilter`."""
    return ()


@_hookspec
def register_aligners() -> Iterable[type[Aligner]]:
    """Return subclasses of `Aligner`."""
    return ()


@_hookspec
def register_rescorers() -> Iterable[type[Rescorer]]:
    """Return subclasses of `Rescorer`."""
    return ()


@_hookspec
def register_backends() -> Iterable[type[Backend]]:
    """Return subclasses of `Backend`."""
    return ()


@_hookspec
def register_outputs() -> Iterable[type[Output]]:
    """Return subclasses of `Output`."""
    return ()


@_hookspec
def register_presets() -> Iterable[type[Preset]]:
    """Return subclasses of `Preset`."""
    return ()
