"""The options that settle an ambiguous input file."""

from dataclasses import dataclass, field
from typing import Any

from cgkn.errors import CGKNError


def _option(meaning: str) -> Any:
    return field(default=None, metadata={"meaning": meaning})


@dataclass(frozen=True)
class ReadOptions:
    """Each is a keyword of `cgkn.read` and a flag of the command line."""

    time: str | None = _option(
        "the time column, or several separated by commas, or 'none' to number the rows"
    )
    date_format: str | None = _option("how dates are spelt, such as %d/%m/%Y")
    calendar: str | None = _option("the calendar of a table's dates, such as 360_day")
    encoding: str | None = _option("the text encoding, such as cp1252")
    delimiter: str | None = _option("the character between columns, or 'tab' or 'space'")
    decimal: str | None = _option("the decimal mark, '.' or ','")
    missing: str | None = _option("missing-value codes, separated by commas, or 'none'")
    header_line: int | None = _option("the number of the line that names the columns; 0 for none")
    start: str | None = _option("the first time to use, such as 1979 or 1979-06")
    end: str | None = _option("the last time to use")

    def __post_init__(self) -> None:
        """Python and YAML may give numbers, dates and lists where the command line gives text."""
        for name, value in vars(self).items():
            if name != "header_line" and value is not None:
                items = value if isinstance(value, list | tuple) else [value]
                object.__setattr__(self, name, ",".join(map(str, items)))
        line = self.header_line
        if line is not None and (not isinstance(line, int) or line < 0):
            raise CGKNError(f"--header-line must be a line's number or 0, not {line!r}.")
