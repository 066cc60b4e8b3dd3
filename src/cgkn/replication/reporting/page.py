"""The replication report: one HTML file that opens offline."""

import base64
from collections.abc import Mapping
from itertools import starmap
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from cgkn.replication.comparisons.table import comparison_table
from cgkn.replication.evaluation.equations import Equations, as_text
from cgkn.replication.evaluation.scores import KEY, read_scores
from cgkn.replication.paper.claims import beside_published
from cgkn.replication.paper.labels import model_label
from cgkn.replication.paper.published import EXPERIMENTS
from cgkn.replication.paper.tables import (
    METRICS,
    NOTHING,
    Table,
    authors_table,
    digits,
    recipe_table,
    score_table,
)


def snapshot_distance(scores: pd.DataFrame, snapshot: pd.DataFrame) -> pd.DataFrame:
    """Each forecast and DA score beside the snapshot's, the largest relative `change` first."""
    both = scores.merge(snapshot, on=KEY, suffixes=("", "_snapshot"))
    both = both[both["metric"].isin(METRICS)]
    change = (both["value"] / both["value_snapshot"] - 1).abs()
    one_diverged = both["value"].isna() != both["value_snapshot"].isna()
    both = both.assign(change=change.fillna(0).mask(one_diverged, float("inf")))
    return both.sort_values("change", ascending=False, kind="stable")


def band_table(scores: pd.DataFrame) -> Table:
    metrics = ["coverage", "coverage_paper_band", "crps", "crps_paper_band"]
    values = scores[scores["model"] == "cgkn"].pivot(
        index="experiment", columns="metric", values="median"
    )
    rows = [
        [
            name,
            *(
                f"{v:.1%}" if "coverage" in m else digits(v)
                for m, v in values.loc[name, metrics].items()
            ),
        ]
        for name in scores["experiment"].unique()
    ]
    header = [
        "Experiment",
        "Coverage, calibrated",
        "Coverage, paper's method",
        "CRPS, calibrated",
        "CRPS, paper's method",
    ]
    return Table(header, rows, [])


def render_report(
    scores: pd.DataFrame,
    claims: pd.DataFrame,
    tables: Mapping[str, Mapping[str, Any]],
    figures: Mapping[Path, str],
    equations: Mapping[str, Equations],
    provenance: Mapping[str, Any],
    snapshot: Path,
    comparisons: pd.DataFrame | None = None,
    authors: pd.DataFrame | None = None,
) -> str:
    """`tables` gives each table's caption and experiments, and `figures` each PNG's caption.

    The published recipe's scores and verdicts are the `snapshot`'s, unless this run is of it.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["digits"] = lambda value: NOTHING if pd.isna(value) else digits(value)
    committed, rerun = snapshot / "scores.csv", snapshot / "paper/scores.csv"
    by_published_recipe = provenance["config"]["preset"] == "paper"
    verdicts = snapshot / "paper/claims.csv"
    published = pd.read_csv(verdicts) if verdicts.exists() else None
    cgkn = scores[(scores["model"] == "cgkn") & scores["experiment"].isin(EXPERIMENTS)]
    return environment.get_template("report.html").render(
        provenance=provenance,
        config=provenance["config"],
        label=model_label,
        headline=score_table(cgkn, EXPERIMENTS, intervals=True),
        published=cgkn.dropna(subset="paper"),
        claims=beside_published(claims, claims if by_published_recipe else published),
        own_recipe=not by_published_recipe,
        authors=None if authors is None else authors_table(scores, authors),
        recipes=recipe_table(scores, read_scores(rerun)) if rerun.exists() else None,
        tables=[
            (t["caption"], score_table(scores, t["experiments"], intervals=True))
            for t in tables.values()
        ],
        comparisons=None if comparisons is None else comparison_table(comparisons),
        bands=band_table(scores),
        equations={name: [*starmap(as_text, own.items())] for name, own in equations.items()},
        figures=[
            (text, base64.b64encode(path.read_bytes()).decode()) for path, text in figures.items()
        ],
        distance=snapshot_distance(scores, read_scores(committed)) if committed.exists() else None,
    )
