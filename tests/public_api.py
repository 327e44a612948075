"""List the public names, signatures and flags. After a release, run: python tests/public_api.py > tests/fixtures/public-api.txt"""

import dataclasses
import importlib
import inspect

import click

from kinseek.cli.commands import cli

MODULES = ["kinseek", "kinseek.plugin", "kinseek.jit", "kinseek.jit.simd", "kinseek.mmseqs", "kinseek.testing"]
# Users get these from a function, and cannot make their arguments.
RETURNED_ONLY = ["kinseek.Clusters", "kinseek.Labels", "kinseek.Results"]
SPECIAL_METHODS = ["__enter__", "__getitem__", "__iter__", "__len__", "__next__"]


def parameters(name, function):
    """Yield a line for each parameter, with its place if it can be given by position, and its default."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        kind = {parameter.KEYWORD_ONLY: "", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, f"{place}: ")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        default = "=a function" if inspect.isfunction(parameter.default) else default  # Its repr has an address.
        yield f"{name}({kind}{parameter.name * (kind != '**')}{default})"


def members(name, cls):
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    own = [base for base in cls.__mro__ if base.__module__.startswith("kinseek")]
    for member in sorted(fields.union(*map(vars, own))):
        if not member.startswith("_") or member in SPECIAL_METHODS:
            yield f"{name}.{member}"
            if inspect.isfunction(value := getattr(cls, member, None)) or inspect.ismethod(value):
                yield from parameters(f"{name}.{member}", value)
    if name not in RETURNED_ONLY and inspect.isfunction(cls.__init__) and not getattr(cls, "_is_protocol", False):
        yield from parameters(name, cls.__init__)


def public_api():
    for module in map(importlib.import_module, MODULES):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        for key in sorted(getattr(module, "__all__", [key for key in defined if not key.startswith("_")])):
            yield (name := f"{module.__name__}.{key}")
            if inspect.isclass(value := getattr(module, key)):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from parameters(name, value)
    for name, command in cli.commands.items():
        yield f"kinseek {name}"
        options = [each for each in command.get_params(click.Context(command)) if isinstance(each, click.Option)]
        yield from (f"kinseek {name} {flag}" for option in options for flag in option.opts)


if __name__ == "__main__":
    print("\n".join(public_api()))
