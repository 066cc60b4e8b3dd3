"""The paper's tables, ours beside theirs, as Markdown, CSV and LaTeX."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from cgkn.io.writing.atomic import write_text
from cgkn.io.writing.results import write_csv
from cgkn.replication.evaluation.scores import gather_scores
from cgkn.replication.paper.labels import model_label
from cgkn.replication.paper.latex import latex_table
from cgkn.replication.paper.published import EXPERIMENTS, PUBLISHED

METRICS = {"forecast": "Forecast", "da": "DA"}
NOTHING = "–"


@dataclass(frozen=True)
class Table:
    """Cells as text. Each of `notes` explains one cell."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return (
                "| " + " | ".join(re.sub(r"([\\|*<\[`])", r"\\\1", cell) for cell in cells) + " |"
            )

        rule = "|:--|" + "--:|" * (len(self.header) - 1)
        return "\n".join([line(self.header), rule, *map(line, self.rows)])


def digits(value: float) -> str:
    """Three significant digits, which is more than the test sets can tell apart."""
    return f"{value:#.3g}".rstrip(".")


def _split_note(score: Any) -> tuple[str, str]:
    """Give what stands in the cell of a score that diverged, and what goes under the table."""
    note = score.note if isinstance(score.note, str) else ""
    if math.isfinite(score.value) or not note.startswith("diverged"):
        return "diverged", note
    cell, _, rest = note.partition("; ")
    return cell, rest


def _cell(score: Any, intervals: bool) -> str:
    if not math.isfinite(score.value):
        return _split_note(score)[0]
    text = digits(score.median)
    if score.seeds > 1:
        text += f" [{digits(score.minimum)}–{digits(score.maximum)}]"
    return f"{text} ({digits(score.low)}–{digits(score.high)})" if intervals else text


def score_table(scores: pd.DataFrame, experiments: Sequence[str], intervals: bool = False) -> Table:
    """A row for each model of each experiment. The paper's columns appear if it has any."""
    scores = scores[scores["experiment"].isin(experiments) & scores["metric"].isin(METRICS)]
    published = scores["paper"].notna().any()
    several = len(experiments) > 1
    header = ["Experiment"] * several + ["Model"]
    rows = []
    notes = []
    for label in METRICS.values():
        header += [label, f"{label}, paper"] if published else [label]
    for (experiment, model), group in scores.groupby(["experiment", "model"], sort=False):
        row = [experiment] * several + [model_label(model)]
        found = {score.metric: score for score in group.itertuples()}
        for metric, label in METRICS.items():
            score = found.get(metric)
            paper = PUBLISHED.get((experiment, model, metric))
            if score and (note := _split_note(score)[1]):
                notes.append(f"{', '.join(row[: 1 + several])}, {label}: {note}.")
            row.append(_cell(score, intervals) if score else NOTHING)
            if published:
                row.append(
                    NOTHING if paper is None else "diverged" if math.isnan(paper) else digits(paper)
                )
        rows.append(row)
    if (seeds := scores["seeds"].max()) > 1:
        notes.append(f"Of {seeds} training seeds: the median, and in square brackets the range.")
    return Table(header, rows, notes)


def headline_table(scores: pd.DataFrame, rerun: pd.DataFrame) -> Table:
    """CGKN's errors in the paper, by the published recipe in `rerun`, and in our `scores`."""
    runs = [{(s.experiment, s.model, s.metric): s for s in t.itertuples()} for t in (rerun, scores)]
    rows = []
    for metric, experiment in product(METRICS, EXPERIMENTS):
        key = experiment, "cgkn", metric
        cells = [_cell(run[key], intervals=False) if key in run else "not run" for run in runs]
        rows.append([METRICS[metric], experiment, digits(PUBLISHED[key]), *cells])
    header = ["Error", "Experiment", "The paper", "Published recipe, run here", "Our recipe"]
    return Table(header, rows, [])


def recipe_table(scores: pd.DataFrame, rerun: pd.DataFrame) -> Table:
    """Show the paper's value, its recipe's `rerun` and our `scores`, for each model rerun."""
    header = ["Experiment", "Model", "Error", "The paper", "Published recipe, rerun"]
    return _beside(scores, rerun[rerun["model"] != "true"], header)


def authors_table(scores: pd.DataFrame, authors: pd.DataFrame) -> Table:
    """The paper's values, the `authors`' own weights on our data, and our CGKN's `scores`."""
    header = ["Experiment", "Model", "Error", "The paper", "The authors' weights, on our data"]
    return _beside(scores, authors, header)


def _beside(scores: pd.DataFrame, others: pd.DataFrame, header: list[str]) -> Table:
    ours = {(s.experiment, s.model, s.metric): s for s in scores.itertuples()}
    rows = [
        [
            str(experiment),
            model_label(score.model),
            label,
            digits(score.paper),
            _cell(score, intervals=True),
            _cell(ours[experiment, score.model, metric], intervals=True),
        ]
        for experiment, group in others.dropna(subset="paper").groupby("experiment", sort=False)
        for metric, label in METRICS.items()
        for score in group[group["metric"] == metric].itertuples()
    ]
    return Table([*header, f"Our recipe ({scores['preset'].iloc[0]} preset)"], rows, [])


def write_table(paths: Iterable[str], stem: str, caption: str, remark: str) -> str:
    """Write `stem`.md, .csv and .tex from evaluations' score files, and return the Markdown."""
    scores = gather_scores(paths)
    table = score_table(scores, list(scores["experiment"].unique()))
    notes = [*table.notes, remark]
    text = "\n\n".join([caption, table.markdown(), "\n".join(f"- {note}" for note in notes)]) + "\n"
    write_text(f"{stem}.md", text)
    write_text(
        f"{stem}.tex", latex_table(table.header, table.rows, notes, caption, Path(stem).name)
    )
    write_csv(scores[scores["metric"].isin(METRICS)], f"{stem}.csv")
    return text
