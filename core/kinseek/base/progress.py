"""Long jobs show a progress bar."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator

from kinseek.base.report import log


@contextlib.contextmanager
def progress_bar(
    activity: str, unit: str, total: Callable[[], int | None], output: str = ""
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. That shows if stderr is a terminal and the output does not go there too."""
    if not (log.isEnabledFor(logging.INFO) and sys.stderr.isatty()) or (output == "-" and sys.stdout.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=activity, total=total(), unit=unit, unit_scale=True, leave=False) as bar:
        yield bar.update
