"""The blocks of the docs that quote the snapshot or the code. Run this file to refresh them."""

import dataclasses
import json
import re
from pathlib import Path

import pandas as pd

from cgkn.recipe import GROUPS, Recipe
from cgkn.replication.comparisons.band_terms import band_terms_table
from cgkn.replication.comparisons.guards import guards_table
from cgkn.replication.comparisons.table import (
    METHODS,
    classes_table,
    comparison_table,
    medians,
    read_comparisons,
)
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.claims import LEARNED, beside_published
from cgkn.replication.paper.published import EXPERIMENTS
from cgkn.replication.paper.tables import (
    Table,
    digits,
    headline_table,
    score_table,
)
from cgkn.replication.reporting.page import band_table

ROOT = Path(__file__).parents[1]
SNAPSHOT = ROOT / "results/reference"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PEERS = ("torch_loop", "dynamax")
BLOCK = re.compile(r"(?<=<!-- quoted: )(\w+) -->\n.*?(?=<!-- end -->)", re.S)


def _plain(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _with_notes(table: Table):
    return "\n".join([table.markdown(), "", *(f"- {note}" for note in table.notes)]).rstrip()


def _settings():
    defaults = json.loads(json.dumps(Recipe().settings()))

    def row(field):
        choices = ", ".join(f"`{choice}`" for choice in field.metadata["choices"])
        meaning = field.metadata["meaning"] + (f": {choices}" if choices else "")
        value = f"`{json.dumps(defaults[field.name])}`".replace('"', "")
        return [f"`{field.name}`", value, meaning]

    rows = []
    for group in GROUPS.values():
        rows += [[f"**{group.__doc__.rstrip('.')}**", "", ""], *map(row, dataclasses.fields(group))]
    return _plain(["Setting", "Base value", "Meaning"], rows)


def _benchmark():
    rows = []
    for case, peers in pd.read_csv(SNAPSHOT / "benchmark.csv").groupby("case", sort=False):
        speedup = dict(zip(peers["peer"], peers["speedup"], strict=True))
        cells = [f"{digits(speedup[p])}×" if p in speedup else "–" for p in PEERS]
        rows.append([f"`{case}`", digits(peers["cgkn_us_per_step"].iloc[0]), *cells])
    return _plain(["Case", "µs a step", *(f"Over `{peer}`" for peer in PEERS)], rows)


def _claims():
    def cell(verdict, evidence):
        return f"**{verdict}**: {evidence}" if evidence else verdict

    ours, theirs = (pd.read_csv(SNAPSHOT / name) for name in ("claims.csv", "paper/claims.csv"))
    both = beside_published(ours, theirs)
    rows = [
        [c.statement, cell(c.published_verdict, c.published_evidence), cell(c.verdict, c.evidence)]
        for c in both.itertuples()
    ]
    return _plain(["The paper's claim", "By the published recipe", "By our recipe"], rows)


def _race():
    seconds = pd.read_csv(SNAPSHOT / "scaling.csv").set_index(["case", "method"])["seconds"]
    ours, true, learned = (seconds["lorenz96", method] for method in ("cgkn", "enkbf", "dnn_enkbf"))
    return (
        f"On Lorenz 96, CGKN takes {ours / true:.1f} times as long as a compiled ensemble filter "
        "that has the true equations.\nThe same filter with a trained network in their place "
        "takes "
        f"{learned / ours:.1f} times as long as CGKN."
    )


HEADLINE_CASES = {
    "enso_field": "Simulated El Niño, from four series",
    "ks_8": "Chaotic waves, from 8 exact sensors",
    "ks_4_noisy": "The same, from 4 noisy ones",
    "kolmogorov": "Turbulence on 64 × 64 cells, from 64 sensors",
    "lorenz96_noisy": "Lorenz 96, learned from noisy readings alone, in its units",
    "pacific_sst": "Real Pacific temperatures, from 5 cells",
    "buoy": "A real buoy's dew point and gusts",
    "era5_clouds_70": "Real temperatures under 70 % of cloud, K",
    "us_outages": "Real stations that are out for a month, °F",
    "us_late_station": "Real stations with only 60 days of their own, °F",
}


def _peers(results):
    errors = medians(results)["da"]
    rows = []
    for case, text in HEADLINE_CASES.items():
        rivals = errors[case].drop(["cgkn", "true"], errors="ignore")
        fit = results[(results["case"] == case) & (results["method"] == "cgkn")].iloc[0]
        method = f"`{fit['fitted_by']}`" + ", linear part only" * int(fit["networks_kept"] == 0)
        rival = f"{digits(rivals.min())}, {METHODS[rivals.idxmin()]}"
        true = _error(errors[case].get("true"))
        rows.append([text, method, digits(errors[case, "cgkn"]), rival, true])
    return _plain(["Case", "Method", "`cgkn.fit`", "Best rival", "With the true equations"], rows)


def _error(value):
    return "–" if pd.isna(value) else digits(value)


def _demonstrations():
    table = pd.read_csv(SNAPSHOT / "demonstrations.csv").fillna({"given": ""})
    rows = [
        [f"`{r.system}`", r.rows, r.given, *map(_error, (r.da, r.linear, r.ridge, r.forecast))]
        + [f"{r.coverage:.0%}", f"{r.seconds:.0f}"]
        for r in table.dropna(subset="seconds").itertuples()
    ]
    header = ["System", "Rows", "With", "DA error", "Linear", "Ridge", "Forecast error"]
    return _plain([*header, "Coverage", "Seconds"], rows)


def _damage():
    table = pd.read_csv(SNAPSHOT / "demonstrations.csv").dropna(subset="uncontrolled")
    rows = [
        [f"`{r.system}`", r.given, digits(r.da), digits(r.uncontrolled), f"{r.coverage:.0%}"]
        for r in table.itertuples()
    ]
    return _plain(["Case", "With", "DA error", "Without quality control", "Coverage"], rows)


def _paper_cost():
    rows = []
    for name in ("psbse_x", "lorenz96", "enso"):
        cost = pd.read_csv(SNAPSHOT / f"paper_cost/{name}.csv").iloc[0]
        figures = cost["seconds_a_step"], cost["peak_mb"] / 1024, cost["hours"]
        rows.append([f"`{name}`", *(f"{figure:.2g}" for figure in figures)])
    return _plain(["Experiment", "Seconds a step", "Peak memory, GB", "Projected hours"], rows)


def _scaling():
    rows = [
        [
            f"`{r.case}`",
            f"`{r.method}`",
            r.rows,
            digits(r.seconds),
            digits(r.da),
            f"{r.memory_mb:.0f}".replace("nan", "–"),
        ]
        for r in pd.read_csv(SNAPSHOT / "scaling.csv").itertuples()
    ]
    return _plain(
        ["Case", "Method", "Rows", "Seconds", "DA error", "Rise in peak memory, MB"], rows
    )


def _large_fields():
    rows = [
        [f"`{r.command}`", r.files, f"{r.gb:.1f}", f"{r.seconds:.0f}", f"{r.peak_mb:.0f}"]
        for r in pd.read_csv(SNAPSHOT / "large_fields.csv")
        .sort_values(["command", "gb"])
        .itertuples()
    ]
    return _plain(["Command", "Files", "Field, GB", "Seconds", "Peak memory, MB"], rows)


def _local_grids():
    rows = [
        [f"{r.side} × {r.side}", r.readings]
        + [f"{value:.0f}" for value in (r.step_ms, r.row_ms, r.true_row_ms, r.peak_mb)]
        for r in pd.read_csv(SNAPSHOT / "local_grids.csv").itertuples()
    ]
    times = ["A step of training, ms", "A row of the filter, ms", "With the true equations, ms"]
    return _plain(["Cells", "Readings a row", *times, "Peak memory, MB"], rows)


def _minutes(run):
    minutes = run["first_seed_job_seconds"] / 60
    return (
        f"The jobs of a first `./replicate` add up to {minutes:.0f} minutes of one core, "
        f"compiling included, on: {run['hardware']}."
    )


def blocks():
    scores, run = (
        read_scores(SNAPSHOT / "scores.csv"),
        json.loads((SNAPSHOT / "provenance.json").read_text()),
    )
    rerun = read_scores(SNAPSHOT / "paper/scores.csv")
    comparisons = read_comparisons(SNAPSHOT / "comparisons.csv")
    return {
        "headline": headline_table(scores, rerun).markdown(),
        "scores": _with_notes(
            score_table(scores[scores["model"].isin(["true", *LEARNED])], EXPERIMENTS, True)
        ),
        "claims": _claims(),
        "authors": score_table(read_scores(SNAPSHOT / "authors.csv"), EXPERIMENTS, True).markdown(),
        "race": _race(),
        "guards": guards_table(pd.read_csv(SNAPSHOT / "guards.csv")).markdown(),
        "band_terms": band_terms_table(pd.read_csv(SNAPSHOT / "band_terms.csv")).markdown(),
        "recipes": score_table(rerun[rerun["model"].isin(LEARNED)], EXPERIMENTS, True).markdown(),
        "bands": band_table(scores).markdown(),
        "ablations": score_table(
            read_scores(SNAPSHOT / "tables/ablations.csv"), ["psbse_x"], True
        ).markdown(),
        "minutes": _minutes(run),
        "benchmark": _benchmark(),
        "scaling": _scaling(),
        "large_fields": _large_fields(),
        "local_grids": _local_grids(),
        "classes": classes_table(comparisons).markdown(),
        "settings": _settings(),
        "comparisons": _with_notes(comparison_table(comparisons)),
        "peers": _peers(comparisons),
        "demonstrations": _demonstrations(),
        "damage": _damage(),
        "paper_cost": _paper_cost(),
    }


def refreshed(page):
    known = blocks()
    return BLOCK.sub(lambda match: f"{match[1]} -->\n{known[match[1]]}\n", page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page))
