"""What the commands share: flags made from declared options, messages and the progress bar."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from kinseek import Results
    from kinseek.plugin import Option


class Command(click.Command):
    """Adds the flags of declared options only when the command is used, as finding them loads the plugins."""

    def __init__(self, *args: Any, declared: Callable[[], Iterable["Option"]] = tuple, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._declared: Callable[[], Iterable[Option]] | None = declared

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if self._declared:
            _show_messages()
            self.params += [*map(_flag, self._declared()), *_verbosity_flags()]
            self._declared = None
        return super().get_params(ctx)

    def invoke(self, ctx: click.Context) -> Any:
        verbose, quiet = ctx.params.pop("verbose"), ctx.params.pop("quiet")
        logging.getLogger("kinseek").setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
        # The reader of a pipe has what it wanted, as with `| head`.
        with contextlib.suppress(BrokenPipeError):
            return super().invoke(ctx)
        sys.stdout = sys.stderr  # Nothing may try to flush the closed pipe.


def _flag(option: "Option") -> click.Option:
    shown = int(option.default) if isinstance(option.default, bool) else option.default
    text = option.help if shown is None else f"{option.help}  [default: {shown}]"
    metavar = (
        "0|1"
        if option.type is bool
        else "|".join(map(str, option.choices or ()))
        if 0 < len(option.choices or ()) < 7
        else None
    )
    return click.Option([*option.flags, option.name], type=option.type, default=None, metavar=metavar, help=text)


def _verbosity_flags() -> list[click.Option]:
    return [
        click.Option(["-v", "--verbose"], is_flag=True, help="Also print the survivors and the time of each stage."),
        click.Option(["-q", "--quiet"], is_flag=True, help="Print only warnings and errors."),
    ]


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        clear_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
        with contextlib.suppress(OSError):
            sys.stderr.write(f"{clear_bar}kinseek: {prefix}{record.getMessage()}\n")


def _show_messages() -> None:
    log = logging.getLogger("kinseek")
    log.handlers, log.propagate = [_Messages()], False


@contextlib.contextmanager
def progress(results: "Results", output: str) -> Iterator[None]:
    """A bar on a terminal, unless the hits are printed there too."""
    quiet = not logging.getLogger("kinseek").isEnabledFor(logging.INFO)
    if quiet or not sys.stderr.isatty() or (output == "-" and sys.stdout.isatty()):
        yield
        return
    from tqdm import tqdm

    with tqdm(
        desc="searching", total=results._expected_residues(), unit=" residues", unit_scale=True, leave=False
    ) as bar:
        results._on_written = lambda table: bar.update(int(table.query.collection.offsets[-1]))
        yield
