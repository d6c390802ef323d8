"""The one writer of CSV tables that may hold text from a user's files."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from cbp_opt import outputs
from cbp_opt.outputs import PathLike

# Where a spreadsheet would start a formula. Some split cells at semicolons, tabs or line ends as well.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def write_table(rows: Any, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write a pandas frame (without its index), or one mapping per row, as CSV.

    Text that a spreadsheet would run as a formula gets an apostrophe in front; numbers are left alone, and
    None and NaN become empty cells. The write is atomic.

    Args:
        rows: The table.
        path: The file to write.
        inputs: Files that must not be replaced, under any name or link.

    Raises:
        InputError: The file cannot be written, is write-protected or is one of `inputs`.
    """
    is_frame = hasattr(rows, "to_dict")
    records: list[Mapping[Any, Any]] = rows.to_dict("records") if is_frame else list(rows)
    names = list(rows.columns if is_frame else dict.fromkeys(name for row in records for name in row))
    buffer = io.StringIO()
    table = [names, *([row.get(name) for name in names] for row in records)]
    csv.writer(buffer).writerows([cell_text(value) for value in row] for row in table)
    text = buffer.getvalue()
    with outputs.replacing(path, inputs=inputs) as (scratch,):
        # Excel reads UTF-8 only after a byte-order mark, which other programs do not expect.
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def cell_text(value: Any) -> str:
    """A value as `write_table` writes it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value) if isinstance(value, int) else _FORMULA_START.sub(r"\1'", str(value))
