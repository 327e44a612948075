"""One kinseek plugin of each kind."""

from kinseek.plugin import (
    Aligner,
    Alphabet,
    Backend,
    Output,
    Prefilter,
    Preset,
    ProfileModel,
    Reader,
    Rescorer,
    hookimpl,
)
from kinseek_example.angles import AngleAlphabet, ThreeTrackAlphabet
from kinseek_example.parts import (
    BedOutput,
    CountingBackend,
    DiagonalRescorer,
    LengthPrefilter,
    LoopModel,
    TableReader,
    TrimmingAligner,
    WholeProteins,
)


@hookimpl
def register_alphabets() -> list[type[Alphabet]]:
    return [ThreeTrackAlphabet, AngleAlphabet]


@hookimpl
def register_readers() -> list[type[Reader]]:
    return [TableReader]


@hookimpl
def register_profile_models() -> list[type[ProfileModel]]:
    return [LoopModel]


@hookimpl
def register_prefilters() -> list[type[Prefilter]]:
    return [LengthPrefilter]


@hookimpl
def register_aligners() -> list[type[Aligner]]:
    return [TrimmingAligner]


@hookimpl
def register_rescorers() -> list[type[Rescorer]]:
    return [DiagonalRescorer]


@hookimpl
def register_backends() -> list[type[Backend]]:
    return [CountingBackend]


@hookimpl
def register_outputs() -> list[type[Output]]:
    return [BedOutput]


@hookimpl
def register_presets() -> list[type[Preset]]:
    return [WholeProteins]
