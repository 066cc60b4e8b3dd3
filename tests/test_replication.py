import numpy as np
import pandas as pd
import pytest
from examples import ROOT

from cgkn.replication.claims import FAILS, HOLDS, TOO_CLOSE, check_claims, is_below
from cgkn.replication.published import PUBLISHED
from cgkn.replication.report import snapshot_distance
from cgkn.replication.scores import COLUMNS, KEY, read_scores
from cgkn.replication.snapshot import take_snapshot
from cgkn.replication.tables import Table, score_table
from cgkn.scoring.metrics import correlation_score, nrmse_score

SNAPSHOT = ROOT / "results/reference"


def as_scores(values):
    table = pd.Series(values, name="value").rename_axis(KEY).reset_index().reindex(columns=COLUMNS)
    return table.assign(seeds=1, paper=table["value"], note="")


@pytest.fixture
def published():
    skill = {
        ("enso", "cgkn", "lead_correlation"): 0.614,
        ("enso", "persistence", "lead_correlation"): 0,
    }
    return PUBLISHED | skill


def failing(values):
    claims = check_claims(as_scores(values), values)
    return {*claims["statement"][claims["verdict"] == FAILS]}


def test_pairing_sees_a_small_steady_gain_and_ignores_luck():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(40):
        truth, error, other = rng.standard_normal((3, 400, 1)).repeat(10, 1)
        ours, worse, equal = (nrmse_score(truth, truth + e) for e in (error, 1.01 * error, other))
        assert worse.low < ours.value  # Their own intervals overlap.
        assert is_below(ours.draws, worse.draws) == HOLDS
        assert is_below(worse.draws, ours.draws) == FAILS
        verdicts.append(is_below(ours.draws, equal.draws))
    assert verdicts.count(TOO_CLOSE) >= 35


def test_a_ranking_within_the_noise_is_too_close_to_call(published):
    key = "psbse_y", "koopnet", "da"
    draws = published | {key: published[key] + np.linspace(-0.05, 0.05, 100)}
    claims = check_claims(as_scores(published), draws)
    (statement,) = claims["statement"][claims["verdict"] == TOO_CLOSE]
    assert statement.startswith("psbse_y, DA error")


@pytest.mark.parametrize(("seconds", "verdict"), [(1.0, HOLDS), (2.1, TOO_CLOSE), (3.0, FAILS)])
def test_the_efficiency_claim_comes_from_the_measured_times(published, seconds, verdict):
    scaling = pd.DataFrame({"case": "ring", "method": ["cgkn", "enkbf"], "seconds": [seconds, 2.0]})
    claims = check_claims(as_scores(published), published, scaling).set_index("statement")
    assert claims["verdict"].filter(like="EnKBF").tolist() == [verdict]


def test_the_correlation_score_is_pearsons():
    x, noise = np.random.default_rng(0).standard_normal((2, 500))
    assert correlation_score(x + 3, x + noise).value == pytest.approx(
        np.corrcoef(x, x + noise)[0, 1]
    )


def test_the_papers_own_numbers_fail_only_its_insensitivity_of_da(published):
    (statement,) = failing(published)
    assert "DA error is insensitive" in statement


@pytest.mark.parametrize(
    ("key", "value", "claim"),
    [
        (("enso", "cgreg", "da"), 0.9, "diverges"),
        (("enso", "cgkn", "lead_correlation"), 0.4, "12-month"),
        (("lorenz96", "dnn", "forecast"), 0.07, "lorenz96, forecast"),
        (("psbse_x", "cgkn", "da"), np.nan, "lowest DA error"),
    ],
)
def test_each_claim_can_fail(published, key, value, claim):
    assert any(claim in text for text in failing(published | {key: value}) - failing(published))


def test_a_table_shows_divergence_and_keeps_text_as_text():
    scores = as_scores({("enso", "cgreg", "da"): np.nan}).assign(
        note="diverged at t = 3", paper=1.0
    )
    assert score_table(scores, ["enso"]).rows == [
        ["CG-Reg", "–", "0.988", "diverged at t = 3", "diverged"]
    ]
    table = Table(["a|b"], [["x_1 & 5%"]], [])
    assert r"a\|b" in table.markdown()
    assert r"x\_1 \& 5\%" in table.latex("")


def test_the_distance_from_a_snapshot(published):
    moved = published | {("enso", "cgkn", "da"): 0.13518 * 1.1, ("enso", "cgreg", "da"): 0.9}
    changes = snapshot_distance(as_scores(moved), as_scores(published))["change"]
    assert changes[:3].tolist() == pytest.approx([np.inf, 0.1, 0])


def test_a_snapshot_replaces_results_and_keeps_the_optional_ones(tmp_path):
    old = ["reference/scores.csv", "reference/benchmark.csv", "reference/figures/gone.png"]
    for name in (*old, "full/scores.csv", "full/figures/new.png", "full/figures/new.pdf"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    take_snapshot(tmp_path / "full", tmp_path / "reference")
    kept = {path.read_text() for path in (tmp_path / "reference").rglob("*.*")}
    assert kept == {"full/scores.csv", "full/figures/new.png", "reference/benchmark.csv"}


def test_the_snapshot_is_small_and_meets_the_targets():
    assert sum(path.stat().st_size for path in SNAPSHOT.rglob("*")) < 10**7
    scores = read_scores(SNAPSHOT / "scores.csv").set_index(KEY)["value"]
    targets = {
        "psbse_x": (0.260, 0.710),
        "psbse_y": (0.299, 1.099),
        "psbse_z": (0.299, 0.843),
        "lorenz96": (0.0637, 0.0949),
        "enso": (0.660, 0.110),
    }
    for experiment, (forecast, da) in targets.items():
        assert scores[experiment, "cgkn", "forecast"] <= forecast
        assert scores[experiment, "cgkn", "da"] <= da
    for key, value in PUBLISHED.items():
        assert key[1] not in ("koopnet", "dnn") or scores[key] <= 1.05 * value, key
    for experiment in ("psbse_x", "lorenz96", "enso"):
        assert 0.93 <= scores[experiment, "cgkn", "coverage"] <= 0.97
