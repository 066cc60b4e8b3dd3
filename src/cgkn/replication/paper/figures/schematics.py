"""Figures 2.1 and 2.2: diagrams of the method, drawn on a grid of inches."""

from itertools import pairwise
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from cgkn.plotting.style import WIDTH, styled

_DATA, _LEARNED, _EXACT = "#ececec", "#fbdcdc", "#d9e6f8"
_OBSERVED = r"$du_1 = (f_1(u_1) + g_1(u_1)\,v)\,dt + \sigma_1 dW_1$"
_LATENT = r"$dv = (f_2(u_1) + g_2(u_1)\,v)\,dt + \sigma_2 dW_2$"
Point = tuple[float, float]


class _Box(NamedTuple):
    """A box has a centre and a size."""

    x: float
    y: float
    width: float
    height: float

    def edge(self, across: float, up: float) -> Point:
        return self.x + across * self.width / 2, self.y + up * self.height / 2


def _canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH, height))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(0, height))
    panel.set_axis_off()
    for x, colour, text in (
        (2.4, _DATA, "states"),
        (3.9, _LEARNED, "learned"),
        (5.4, _EXACT, "computed"),
    ):
        _box(panel, _Box(x + 0.6, 0.2, 1.2, 0.24), text, colour)
    return figure, panel


def _box(panel: Axes, box: _Box, text: str, colour: str) -> _Box:
    style = "round,pad=0,rounding_size=0.06"
    panel.add_patch(
        FancyBboxPatch(
            box.edge(-1, -1), box.width, box.height, boxstyle=style, fc=colour, ec="#666"
        )
    )
    panel.text(box.x, box.y, text, ha="center", va="center", linespacing=1.6)
    return box


def _arrow(panel: Axes, start: Point, end: Point, text: str = "") -> None:
    panel.annotate(
        "",
        end,
        start,
        arrowprops={"arrowstyle": "-|>", "color": "#333", "shrinkA": 1, "shrinkB": 1},
    )
    panel.text(
        (start[0] + end[0]) / 2, (start[1] + end[1]) / 2 + 0.07, text, ha="center", va="bottom"
    )


def _chain(panel: Axes, y: float, links: list[tuple[float, str, str]]) -> list[_Box]:
    """Boxes of the given widths across the page, joined by arrows."""
    gap = (WIDTH - 0.4 - sum(link[0] for link in links)) / (len(links) - 1)
    left = 0.2
    boxes = []
    for width, text, colour in links:
        boxes.append(_box(panel, _Box(left + width / 2, y, width, 0.8), text, colour))
        left += width + gap
    for earlier, later in pairwise(boxes):
        _arrow(panel, earlier.edge(1, 0), later.edge(-1, 0))
    return boxes


@styled
def framework_figure() -> Figure:
    figure, panel = _canvas(3.9)
    nonlinear = (
        "Partially observed nonlinear system\n"
        "$du_1/dt = M_1(u_1, u_2)$, observed\n$du_2/dt = M_2(u_1, u_2)$, hidden"
    )
    true = _box(panel, _Box(1.6, 3.1, 2.8, 1.2), nonlinear, _DATA)
    model = _box(
        panel,
        _Box(6.9, 3.1, 3.8, 1.2),
        f"Conditional Gaussian system: linear in $v$\n{_OBSERVED}\n{_LATENT}",
        _LEARNED,
    )
    _arrow(panel, true.edge(1, 0.35), model.edge(-1, 0.35), r"encoder $v = \varphi(u_2)$")
    _arrow(panel, model.edge(-1, -0.55), true.edge(1, -0.55), r"decoder $u_2 = \psi(v)$")
    forecast = _box(panel, _Box(5.85, 1.65, 1.7, 0.8), "Forecast\nintegrate the drift", _EXACT)
    analysis = _box(
        panel,
        _Box(7.85, 1.65, 1.9, 0.8),
        "Data assimilation\n$p(v \\mid u_1) = N(\\mu_v, R_v)$",
        _EXACT,
    )
    terms = r"$\lambda_{AE} L_{AE} + \lambda_u L_u + \lambda_v L_v + \lambda_{DA} L_{DA}$"
    loss = _box(
        panel,
        _Box(1.6, 1.3, 2.8, 1.3),
        f"One loss trains $\\varphi$, $\\psi$ and $\\eta$ together\n{terms}",
        _EXACT,
    )
    for use in (forecast, analysis):
        _arrow(panel, (use.x, model.edge(0, -1)[1]), use.edge(0, 1))
    _arrow(panel, true.edge(0, -1), loss.edge(0, 1))
    _arrow(panel, forecast.edge(-1, 0), (loss.edge(1, 0)[0], forecast.y), "forecast error")
    panel.plot([analysis.x] * 2, [analysis.edge(0, -1)[1], 0.85], color="#333")
    _arrow(panel, (analysis.x + 0.015, 0.85), (loss.edge(1, 0)[0], 0.85))
    panel.text(4.0, 0.92, "DA error", ha="center", va="bottom")
    return figure


@styled
def architecture_figure() -> Figure:
    figure, panel = _canvas(5.9)
    encoder, decoder = (1.0, "encoder\n$\\varphi$", _LEARNED), (1.0, "decoder\n$\\psi$", _LEARNED)
    eta = (1.5, "network $\\eta$\n$f_1, g_1, f_2, g_2$", _LEARNED)
    hidden = (0.8, "hidden\n$u_2$", _DATA)
    system = _chain(
        panel, 4.1, [hidden, encoder, (3.3, f"{_OBSERVED}\n{_LATENT}", _EXACT), decoder, hidden]
    )[2]
    network = _box(panel, _Box(system.x, 5.2, 1.5, 0.7), *eta[1:])
    _arrow(
        panel,
        _box(panel, _Box(2.7, 5.2, 1.0, 0.7), "observed\n$u_1$", _DATA).edge(1, 0),
        network.edge(-1, 0),
    )
    _arrow(panel, network.edge(0, -1), system.edge(0, 1))
    integrate = (
        2.6,
        "integrate $u_1$ and $v$ without noise,\nwith coefficients from $\\eta$",
        _EXACT,
    )
    _chain(
        panel,
        2.6,
        [
            (1.3, "start\n$u_1(t_0), u_2(t_0)$", _DATA),
            encoder,
            integrate,
            decoder,
            (1.3, "forecast\n$u_1(t), u_2(t)$", _DATA),
        ],
    )
    closed_form = (2.1, "closed-form filter\n$\\mu_v(t), R_v(t)$", _EXACT)
    _chain(
        panel,
        1.1,
        [
            (1.3, "observations\n$u_1(s),\\ s \\leq t$", _DATA),
            eta,
            closed_form,
            decoder,
            (1.3, "estimate\nof $u_2(t)$", _DATA),
        ],
    )
    for y, title in (
        (5.6, "(a) Architecture"),
        (3.15, "(b) Forecast"),
        (1.65, "(c) Data assimilation"),
    ):
        panel.text(0.2, y, title, size=10.5)
    return figure
