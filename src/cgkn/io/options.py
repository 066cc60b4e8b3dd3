"""The user's options and a model's training data settle an ambiguous input file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from cgkn.errors import CGKNError


def _option(meaning: str) -> Any:
    return field(default=None, metadata={"meaning": meaning})


@dataclass(frozen=True)
class Expected:
    """A model expects these things of its data.

    The `dialect` says how its training files were read, and holds wherever it fits. Its `columns`
    hold numbers, whatever else turns up in them, and with `plain_times` no number is a date. A
    `feed` is read unattended while it is being written, so a faulty line is left out with a note.
    """

    dialect: Mapping[str, str] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    plain_times: bool = False
    feed: bool = False


@dataclass(frozen=True)
class ReadOptions:
    """The options in `MEANINGS` are keywords of `cgkn.read` and flags of the command line.

    Values are averaged on any `step`, and those of the `gridded` variables on a `grid` too.
    The caller has `named` some columns.
    Whatever reading one source has to work out is noted in `found`, and becomes a model's dialect.
    """

    time: str | None = _option(
        "the time column, or several separated by commas, or 'none' to number the rows"
    )
    date_format: str | None = _option("how dates are spelt, such as %d/%m/%Y")
    calendar: str | None = _option("the calendar of a table's dates, such as 360_day")
    encoding: str | None = _option("the text encoding, such as cp1252")
    delimiter: str | None = _option("the character between columns, or 'tab' or 'space'")
    decimal: str | None = _option("the decimal mark, '.' or ','")
    missing: str | None = _option("missing-value codes, separated by commas, or 'none'")
    good_flags: str | None = _option("the quality flags of values to keep, as in 1,2, or 'none'")
    header_line: int | None = _option("the number of the line that names the columns; 0 for none")
    start: str | None = _option("the first time to use, such as 1979 or 1979-06")
    end: str | None = _option("the last time to use")
    step: str | None = None
    grid: Any = field(default=None, compare=False)
    gridded: tuple[str, ...] = ()
    named: tuple[str, ...] = ()
    expected: Expected = Expected()
    found: dict[str, str] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        """Python and YAML may give numbers, dates and lists where the command line gives text."""
        for name in MEANINGS:
            if name != "header_line" and (value := getattr(self, name)) is not None:
                items = value if isinstance(value, list | tuple) else [value]
                object.__setattr__(self, name, ",".join(map(str, items)))
        line = self.header_line
        if line is not None and (not isinstance(line, int) or line < 0):
            raise CGKNError(f"--header-line must be a line's number or 0, not {line!r}.")

    def usual(self, name: str) -> str | None:
        return self.expected.dialect.get(name)

    def decide(self, question: str, guess: object) -> bool:
        """Answer as in training, if the question came up then. A few rows may guess otherwise."""
        self.found[question] = self.usual(question) or ("yes" if guess else "no")
        return self.found[question] == "yes"


MEANINGS = {f.name: f.metadata["meaning"] for f in fields(ReadOptions) if f.metadata}
