"""The record of the published recipe grows run by run."""

import json

import numpy as np
import pandas as pd

from cgkn.replication.paper.claims import FAILS, HOLDS, TOO_CLOSE, check_claims
from cgkn.replication.paper.rerun import with_earlier_runs
from cgkn.replication.reporting.snapshot import take_snapshot


def run(experiment, cgkn_error):
    """The test set moves all the models alike, by more than they differ."""
    chance = 0.1 * np.random.default_rng(0).standard_normal(2000)
    errors = {"cgkn": cgkn_error, "koopnet": 0.75, "cgreg": 0.8}
    draws = {(experiment, m, k): e + chance for m, e in errors.items() for k in ("forecast", "da")}
    rows = [(*key, errors[key[1]], *np.quantile(own, [0.025, 0.975])) for key, own in draws.items()]
    columns = ["experiment", "model", "metric", "value", "low", "high"]
    return pd.DataFrame(rows, columns=columns), draws


def test_a_run_replaces_its_own_experiments_and_keeps_the_others_verdicts():
    earlier = run("psbse_x", 0.7)
    scores, claims = with_earlier_runs(*run("psbse_y", 0.7), earlier[0], check_claims(*earlier))
    assert [*scores["experiment"].unique()] == ["psbse_x", "psbse_y"]
    verdicts = claims.set_index("statement")["verdict"]
    assert [*verdicts.filter(like="DA error:")] == [HOLDS, HOLDS]
    assert verdicts.filter(like="lowest DA").item() == TOO_CLOSE

    scores, claims = with_earlier_runs(*run("psbse_x", 0.9), scores, claims)
    assert [*scores.query("model == 'cgkn' & metric == 'da'")["value"]] == [0.9, 0.7]
    assert [*claims.set_index("statement")["verdict"].filter(like="DA error:")] == [FAILS, HOLDS]


def test_each_runs_provenance_stays(tmp_path):
    (tmp_path / "run").mkdir()
    for commit in "abc":
        facts = {"commit": commit, "config": {"preset": "paper"}}
        (tmp_path / "run/provenance.json").write_text(json.dumps(facts))
        take_snapshot(tmp_path / "run", tmp_path / "paper")
    kept = sorted(json.loads(path.read_text())["commit"] for path in tmp_path.glob("paper/*"))
    assert kept == ["a", "b", "c"]
