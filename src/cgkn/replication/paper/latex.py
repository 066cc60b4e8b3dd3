"""A table as LaTeX that needs no package, and fits the page of a plain article."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby

_COMMANDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_ESCAPES = {character: rf"\text{name}{{}}" for character, name in _COMMANDS.items()}
_ESCAPES |= {character: "\\" + character for character in "&%$#_{}"}
_ESCAPES |= {"|": r"\textbar{}", "–": "--", "…": r"\dots{}", "[": "{[}", "\n": " "}
_MATHEMATICS = {"±": r"\pm", "−": "-", "×": r"\times", "→": r"\to", "≤": r"\le", "≥": r"\ge"}
_MATHEMATICS |= {chr(ord("₀") + digit): f"_{digit}" for digit in range(10)}
_ESCAPES |= {character: f"${code}$" for character, code in _MATHEMATICS.items()}
# LaTeX has no commands for the other Greek letters, which look like Latin ones.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# Beyond the Latin letters with accents, pdflatex would stop at a character.
_LAST_LATIN = "ÿ"


def _character(character: str) -> str:
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if character.isupper() else name.lower()}$"
    known = character <= _LAST_LATIN or character in "—‘’“”†"
    return _ESCAPES.get(character, character if known else "?")


def _escaped(text: str) -> str:
    return "".join(map(_character, re.sub(r'"([^"]*)"', r"“\1”", text)))


def _line(cells: Sequence[str]) -> str:
    """A cell that says when a filter diverged would be too wide, so it keeps the first word."""
    short = ("diverged" if cell.startswith("diverged") else cell for cell in cells)
    return " & ".join(map(_escaped, short)) + r" \\"


def _body(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """To save a column, each experiment is a heading over its rows."""
    grouped = header[0] == "Experiment"
    columns = ["Paper" if name.endswith(", paper") else name for name in header[grouped:]]
    yield rf"\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}"
    yield r"\hline"
    yield _line(columns)
    for experiment, own in groupby(rows, lambda row: row[0] if grouped else ""):
        yield r"\hline"
        if grouped:
            yield rf"\multicolumn{{{len(columns)}}}{{l}}{{\textit{{{_escaped(experiment)}}}}} \\"
        yield from (_line(row[grouped:]) for row in own)
    yield r"\hline"
    yield r"\end{tabular}"


def latex_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    notes: Sequence[str],
    caption: str,
    name: str,
) -> str:
    """Its label is tab:`name`. LaTeX numbers it, so the caption loses any number of its own."""
    caption = re.sub(r"^Table [\w.]+\. ", "", caption)
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_escaped(caption)}}}",
        rf"\label{{tab:{name}}}",
        r"\footnotesize",
        r"\setlength{\tabcolsep}{4pt}",
        *_body(header, rows),
        "",
        r"\medskip",
        r"\raggedright",
        *(_escaped(note) for note in notes if note),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
