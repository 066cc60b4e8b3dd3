"""The blocks of the docs that quote the snapshot or the code. Run this file to refresh them."""

import dataclasses
import json
import re
from pathlib import Path

import pandas as pd

from cgkn.recipe import Recipe
from cgkn.replication.published import EXPERIMENTS
from cgkn.replication.report import band_table
from cgkn.replication.scores import read_scores
from cgkn.replication.tables import Table, digits, recipe_table, score_table

ROOT = Path(__file__).parents[1]
SNAPSHOT = ROOT / "results/reference"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?<=<!-- quoted: )(\w+) -->\n.*?(?=<!-- end -->)", re.S)


def _plain(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _with_notes(table: Table):
    return "\n".join([table.markdown(), "", *(f"- {note}" for note in table.notes)]).rstrip()


def _settings():
    defaults = json.loads(json.dumps(dataclasses.asdict(Recipe())))
    rows = []
    for field in dataclasses.fields(Recipe):
        choices = ", ".join(f"`{choice}`" for choice in field.metadata["choices"])
        meaning = field.metadata["meaning"] + (f": {choices}" if choices else "")
        rows.append(
            [f"`{field.name}`", f"`{json.dumps(defaults[field.name])}`".replace('"', ""), meaning]
        )
    return _plain(["Setting", "Base value", "Meaning"], rows)


def _benchmark():
    rows = []
    for case, peers in pd.read_csv(SNAPSHOT / "benchmark.csv").groupby("case", sort=False):
        peers = peers.set_index("peer")
        speedups = [f"{digits(peers.loc[peer, 'speedup'])}×" for peer in ("torch_loop", "dynamax")]
        compiling = peers.loc["dynamax", ["cgkn_compile_s", "peer_compile_s"]].round(1)
        rows.append([f"`{case}`", digits(peers["cgkn_us_per_step"].iloc[0]), *speedups, *compiling])
    header = [
        "Case",
        "µs a step",
        "Over `torch_loop`",
        "Over `dynamax`",
        "First call, s: cgkn",
        "dynamax",
    ]
    return _plain(header, rows)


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


def blocks():
    scores, run = (
        read_scores(SNAPSHOT / "scores.csv"),
        json.loads((SNAPSHOT / "provenance.json").read_text()),
    )
    claims = pd.read_csv(SNAPSHOT / "claims.csv").iloc[:, :3].to_numpy().tolist()
    stages = [[f"`{rule}`", *stage.values()] for rule, stage in run["stages"].items()]
    minutes = run["first_start_to_last_end_seconds"] / 60
    return {
        "headline": score_table(scores[scores["model"] == "cgkn"], EXPERIMENTS).markdown(),
        "scores": _with_notes(score_table(scores, EXPERIMENTS, intervals=True)),
        "claims": _plain(["The paper's claim", "Verdict", "Here"], claims),
        "recipes": recipe_table(scores, read_scores(SNAPSHOT / "paper/scores.csv")).markdown(),
        "bands": band_table(scores).markdown(),
        "ablations": score_table(
            read_scores(SNAPSHOT / "tables/ablations.csv"), ["psbse_x"], True
        ).markdown(),
        "minutes": f"The full preset took {minutes:.0f} minutes on: {run['hardware']}.",
        "stages": _plain(["Rule", "Jobs", "Total, s", "Longest, s", "Peak memory, MB"], stages),
        "benchmark": _benchmark(),
        "scaling": _scaling(),
        "settings": _settings(),
    }


def refreshed(page):
    known = blocks()
    return BLOCK.sub(lambda match: f"{match[1]} -->\n{known[match[1]]}\n", page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page))
