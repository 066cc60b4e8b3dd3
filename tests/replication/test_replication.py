import numpy as np
import pandas as pd
import pytest
from examples import ROOT

from cgkn.replication.evaluation.draws import over_seeds
from cgkn.replication.evaluation.equations import as_text, equations_of
from cgkn.replication.evaluation.scores import COLUMNS, KEY
from cgkn.replication.paper.claims import (
    FAILS,
    HOLDS,
    TOO_CLOSE,
    beside_published,
    check_claims,
    is_below,
)
from cgkn.replication.paper.latex import latex_table
from cgkn.replication.paper.published import PUBLISHED
from cgkn.replication.paper.tables import Table, score_table
from cgkn.replication.reporting.page import snapshot_distance
from cgkn.replication.reporting.snapshot import take_snapshot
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
        ("psbse_x", "cgkn", "coverage_paper_band"): 0.83,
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


def test_a_ranking_that_lacks_a_model_holds_only_where_run(published):
    del published["psbse_x", "dnn", "forecast"]
    claims = check_claims(as_scores(published), published).set_index("statement")
    assert claims["verdict"].filter(like="psbse_x, forecast").tolist() == ["holds where run"]


def test_the_draws_of_several_seeds_vary_as_their_mean_does():
    rng, blocks = np.random.default_rng(0), np.random.default_rng(1).standard_normal(2000)
    seeds = rng.standard_normal(4)
    ours, theirs = (over_seeds(seeds[:, None] + blocks, ("e", name, "da")) for name in "ab")
    variance_of_mean = seeds.var(ddof=1) / 4
    assert ours.var() == pytest.approx(1 + variance_of_mean, rel=0.1)
    assert (ours - theirs).var() == pytest.approx(2 * variance_of_mean, rel=0.1)


def test_a_lead_within_the_chance_of_training_is_too_close_to_call():
    blocks = np.random.default_rng(0).normal(1, 0.1, 2000)
    ours, theirs = blocks + np.array([[[-0.1], [0.0], [0.1]], [[0.15], [0.05], [-0.05]]])
    for seeds, verdict in ((1, HOLDS), (3, TOO_CLOSE)):
        first = over_seeds(ours[:seeds], ("e", "cgkn", "da"))
        assert is_below(first, over_seeds(theirs[:seeds], ("e", "koopnet", "da"))) == verdict


def test_the_published_recipe_judges_only_what_it_was_run_on(published):
    part = {key: value for key, value in published.items() if key[0] == "psbse_x"}
    ours = published | {("psbse_x", "cgkn", "forecast"): 0.25}
    both = beside_published(
        check_claims(as_scores(ours), ours), check_claims(as_scores(part), part)
    ).set_index("statement")
    verdicts = both[["published_verdict", "verdict"]]
    assert verdicts.filter(like="psbse_x, forecast", axis=0).values.tolist() == [[HOLDS, FAILS]]
    assert verdicts.iloc[0].tolist() == ["holds where run", HOLDS]
    assert (both["published_verdict"] != "not run").sum() == 5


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
        (("lorenz96", "true", "da"), 0.06, "comparable"),
        (("psbse_x", "cgkn", "coverage_paper_band"), 0.4, "covers most"),
        (("psbse_x", "cgkn", "coverage_paper_band"), np.nan, "covers most"),
    ],
)
def test_each_claim_can_fail(published, key, value, claim):
    assert any(claim in text for text in failing(published | {key: value}) - failing(published))


def test_cgregs_equations_are_printed_and_judged_by_the_true_terms(published):
    xi = np.zeros((2, 3, 4))
    xi[0, [0, 1, 2], [1, 2, 3]] = 0.2, -0.3, -0.5
    xi[1, [0, 1, 1, 2], [2, 1, 3, 2]] = 5, -5, 10, -15
    found = equations_of(xi, "xyz", range(3))
    assert as_text("y", found["y"]) == "dy/dt = − 0.3 y − 5 x² + 10 x z"

    def verdict():
        claims = check_claims(as_scores(published), published, equations={"psbse_x": found})
        return claims.set_index("statement").filter(like="every true term", axis=0).values.tolist()

    assert verdict() == [[HOLDS, "it finds 7 of the 7"]]
    del found["z"]["z"]
    assert verdict() == [[FAILS, "it finds 6 of the 7, and misses z in dz/dt"]]


def test_a_table_shows_divergence_and_keeps_text_as_text():
    scores = as_scores({("enso", "cgreg", "da"): np.nan}).assign(
        note="diverged at t = 3", paper=1.0
    )
    assert score_table(scores, ["enso"]).rows == [
        ["CG-Reg", "–", "0.988", "diverged at t = 3", "diverged"]
    ]
    table = Table(["a|b"], [["x_1 & 5%"]], [])
    assert r"a\|b" in table.markdown()
    assert r"x\_1 \& 5\%" in latex_table(table.header, table.rows, [], "", "name")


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


def test_the_snapshot_is_small():
    assert sum(path.stat().st_size for path in SNAPSHOT.rglob("*")) < 10**7
