"""`filter_rows` applies the diversity filter to an alignment that the caller has."""

from collections.abc import Sequence
from typing import Unpack

from kinseek.api.keywords import RowFilterOptions
from kinseek.api.signatures import with_options_in_signature
from kinseek.base.errors import InputError
from kinseek.config.choosing import instance_of
from kinseek.config.option_sets import row_filter_options
from kinseek.config.resolving import check_options
from kinseek.plugin import Alphabet
from kinseek.profiles.diversity import RowFilter


@with_options_in_signature(row_filter_options())
def filter_rows(
    rows: Sequence[str | bytes],
    *,
    alphabet: str | Alphabet | type[Alphabet] = "protein",
    **options: Unpack[RowFilterOptions],
) -> list[int]:
    """Return the indices of the rows of an alignment that the diversity filter keeps, in order.

    The first row is the query, which is always kept. As in A3M, lower-case letters are insertions, and do not count.
    """
    row_filter = RowFilter().with_options(check_options(row_filter_options(), options))
    if isinstance(rows, (str, bytes)):
        raise InputError("the alignment: give its rows as a list, without their headers")
    letters = [row if isinstance(row, bytes) else str(row).encode("ascii", "replace") for row in rows]
    track = instance_of(Alphabet, alphabet).tracks[0]
    try:
        return row_filter.kept_letters(letters, track)
    except ValueError as error:
        raise InputError(f"the alignment, row {error.args[0] + 1}: has other columns than the first row") from None
