"""Functions take their options as `**options`. This decorator makes `help` and notebooks list them all the same."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from kinseek.config.settings import DECLARATIONS
from kinseek.plugin import Option

Function = TypeVar("Function", bound=Callable[..., Any])


def with_options_in_signature(
    options: Iterable[Option], *, core_defaults: bool = True
) -> Callable[[Function], Function]:
    """Show the options in a function's signature, as keyword-only parameters in place of its `**options`.

    The core's options show their defaults, unless `core_defaults` is false because the function has defaults of its
    own. All other options show None.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        named = {parameter.name for parameter in parameters}
        parameters += [
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=option.default if core_defaults and option.name in DECLARATIONS else None,
                annotation=option.type,
            )
            for option in options
            if option.name not in named
        ]
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return function

    return decorate
