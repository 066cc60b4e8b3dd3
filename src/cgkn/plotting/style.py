"""One look for every figure, with no LaTeX install and no global state."""

import os
import re
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from string import ascii_lowercase
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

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


def add_legend(figure: Figure | SubFigure) -> None:
    """One legend above the figure, with each label once."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries))


@styled
def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    kind = Path(path).suffix[1:].lower()
    with writing(path) as partial:
        figure.savefig(
            partial, format=kind, metadata={"CreationDate": None} if kind == "pdf" else None
        )


@styled
def publish(figure: Figure, stem: str, watermark: str = "") -> str:
    """Write `stem`.pdf and `stem`.png, and return the latter's name."""
    if watermark:
        look: dict[str, Any] = {"size": 24, "alpha": 0.35, "rotation": 15, "weight": "bold"}
        figure.text(0.5, 0.5, watermark, ha="center", va="center", color="#a81d1d", **look)
    save(figure, f"{stem}.pdf")
    save(figure, f"{stem}.png")
    return f"{stem}.png"
