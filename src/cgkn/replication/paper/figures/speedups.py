"""The benchmark's picture."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cgkn.plotting.style import COLOURS, add_legend, new_figure, styled

_PEERS = {"torch_loop": ("PyTorch loop", "persistence"), "dynamax": ("dynamax", "koopnet")}


@styled
def speedup_figure(table: pd.DataFrame) -> Figure:
    figure = new_figure(5.2)
    ours = table.drop_duplicates("case")
    panel, rows = figure.subplots(), np.arange(len(ours))
    panel.barh(rows - 0.27, ours["cgkn_us_per_step"], 0.27, color=COLOURS["cgkn"], label="cgkn")
    for offset, (peer, part) in zip((0, 0.27), table.groupby("peer"), strict=False):
        name, colour = _PEERS[str(peer)]
        places = pd.Index(ours["case"]).get_indexer(part["case"])
        bars = panel.barh(
            places + offset, part["peer_us_per_step"], 0.27, color=COLOURS[colour], label=name
        )
        panel.bar_label(bars, [f"{speedup:.1f}×" for speedup in part["speedup"]], padding=3, size=8)
    panel.set(xscale="log", xlabel="µs a step (float64, one thread); labels give the ratio to cgkn")
    panel.set_xlim(ours["cgkn_us_per_step"].min() / 2, table["peer_us_per_step"].max() * 2)
    panel.set_yticks(rows, ours["case"])
    panel.invert_yaxis()
    add_legend(figure)
    return figure
