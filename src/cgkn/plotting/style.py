"""One look for every figure, with no LaTeX install and no global state."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from string import ascii_lowercase
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Text

from cgkn.io.writing.atomic import writing

WIDTH = 9.0
COLOURS = {
    "truth": "black",
    "true": "#e08a00",
    "cgkn": "#d62728",
    "koopnet": "#1f5fbf",
    "cgreg": "#2a9d47",
    "dnn": "#8e5bbf",
    "persistence": "#7f7f7f",
    "band": "#cfcfcf",
}
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
    "date.converter": "concise",
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
}
_P = ParamSpec("_P")
_R = TypeVar("_R")


def styled(draw: Callable[_P, _R]) -> Callable[_P, _R]:
    @wraps(draw)
    def with_style(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return with_style


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def symbol(name: str, units: str = "") -> str:
    """Names such as x or T_E are set as mathematics. Any other text stays text."""
    match = re.fullmatch(r"([A-Za-z])(?:_([A-Za-z]|\d+))?", name)
    label = name.replace("$", r"\$") if not match else f"${match[1]}_{{{match[2] or ''}}}$"
    units = units.replace("$", r"\$").replace(" s-1", "/s")
    return f"{label} ({units})" if units not in ("", "1") else label


def title_panels(axes: Iterable[Axes], titles: Iterable[str]) -> None:
    for letter, panel, title in zip(ascii_lowercase, axes, titles, strict=False):
        panel.set_title(f"({letter}) {title}")


def add_legend(figure: Figure | SubFigure, rows: int = 1) -> None:
    """One legend above the figure, with each label once."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    columns = math.ceil(len(entries) / rows)
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


@styled
def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    kind = Path(path).suffix[1:].lower()
    with writing(path) as partial:
        figure.savefig(
            partial, format=kind, metadata={"CreationDate": None} if kind == "pdf" else None
        )


def _set_width(figure: Figure, width: float) -> None:
    """Panels are laid out anew, and their text shrinks far less than they do.

    A drawing without a layout can only be scaled whole.
    """
    scale = width / figure.get_figwidth()
    stretch = scale if figure.get_layout_engine() is None else scale**0.5
    figure.set_size_inches(width, figure.get_figheight() * stretch)
    rows = 1
    while figure.legends and figure.legends[0].get_window_extent().width > figure.bbox.width:
        if rows == len(figure.legends[0].texts):
            break
        figure.legends.pop()
        add_legend(figure, rows := rows + 1)
    for text in figure.findobj(Text):
        text.set_fontsize(float(text.get_fontsize()) * stretch)


@styled
def publish(
    figure: Figure,
    stem: str,
    watermark: str = "",
    width: float = WIDTH,
    formats: Sequence[str] = ("pdf",),
) -> str:
    """Write `stem`.png and the other `formats`, that many inches wide. Return the PNG's name."""
    if watermark:
        look: dict[str, Any] = {"size": 24, "alpha": 0.35, "rotation": 15, "weight": "bold"}
        figure.text(0.5, 0.5, watermark, ha="center", va="center", color="#a81d1d", **look)
    _set_width(figure, width)
    for kind in (*formats, "png"):
        save(figure, f"{stem}.{kind}")
    return f"{stem}.png"
