import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from examples import (
    NOISE,
    TRANSITION,
    condition,
    joint_gaussian,
    linear_series,
    paper_spec,
    train_model,
    with_defaults,
)
from torch.testing import assert_close

import cgkn
from cgkn.devices import cpu_threads
from cgkn.filters.assimilation import assimilate
from cgkn.filters.forecasts import forecast_paths
from cgkn.io.times.cycles import cycle_columns
from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.recipe import Recipe
from cgkn.scoring.metrics import nrmse
from cgkn.training.descent import checkpoints, loop
from cgkn.training.descent.losses import Objective
from cgkn.training.descent.optimiser import Optimiser
from cgkn.training.descent.windows import Windows
from cgkn.training.gaps import fill_short_gaps
from cgkn.training.linear.polynomials import causation_entropy, fit_linear
from cgkn.training.linear.ridge import fit_lagged_ridge
from cgkn.training.linear.start import start_cgkn
from cgkn.training.runs import Examples, gapless_starts, split_runs

SHORT = {"da_window": 40, "da_warm_up": 10, "forecast_windows": 8, "residual_steps": 2}


def weights(model):
    return torch.cat([value.flatten().double() for value in model.state_dict().values()])


def test_causation_entropy_is_the_log_determinant_form():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((500, 4)) @ rng.standard_normal((4, 4))

    def log_det(*columns):
        return np.linalg.slogdet(np.cov(data[:, columns].T))[1]

    expected = (log_det(1, 2, 3) - log_det(1, 2) - log_det(0, 1, 2, 3) + log_det(0, 1, 2)) / 2
    found = causation_entropy(torch.tensor(data[:, :3]), torch.tensor(data[:, 3]))
    assert found[0].item() == pytest.approx(expected)


def test_cgreg_recovers_the_true_terms_and_noise_of_psbse(psbse_values):
    model = train_model(paper_spec("psbse", "cgreg", validation=0.01), [psbse_values[:80_000]])
    terms = {tuple(index): model.xi[tuple(index)].item() for index in model.xi.nonzero().tolist()}
    # Forward differences over ten solver steps bias the coefficients by a few per cent.
    assert [terms[1, 1, 1], terms[1, 1, 3], terms[1, 2, 2]] == pytest.approx(
        [-5, 10, -15], rel=0.05
    )
    assert model.noise().sigma2.tolist() == pytest.approx([0.5, 0.5], rel=0.15)


def test_windows_avoid_gaps_and_cover_an_epoch():
    complete = np.arange(30) % 10 != 4
    windows = Windows(torch.arange(30.0)[:, None], gapless_starts(complete, 5), 5, 2, [0])
    drawn = torch.cat([windows.draw(step, 1) for step in range(11)])[..., 0]
    assert sorted(drawn[:, 0].tolist()) == [5, 6, 7, 8, 9, 15, 16, 17, 18, 19, 25]
    assert (drawn.diff() == 2).all()


def test_accumulating_gradients_changes_nothing(psbse_values):
    model, found = build_model(paper_spec("psbse", **SHORT)), []
    for parts in (1, 3):
        recipe = model.recipe.changed(accumulate=parts)
        model.zero_grad()
        for part in Objective(
            model, recipe.losses, recipe.scoring, Examples.of(model, [psbse_values[:200]]), [0]
        )(0):
            sum(part().values()).backward()
        found.append([p.grad for p in model.parameters() if p.grad is not None])
    assert_close(*found)


def test_threads_that_share_the_parts_of_a_step_give_the_very_same_weights(psbse_values):
    found = []
    for threads in (1, 3):
        model = build_model(paper_spec("psbse", accumulate=3, steps=5, optimiser="adam", **SHORT))
        recipe, examples = model.recipe, Examples.of(model, [psbse_values[:200]])
        loss = Objective(model, recipe.losses, recipe.scoring, examples, [0])
        with cpu_threads(threads):
            loop.descend(
                model, loop.Descent.of("training", recipe, loss), checkpoints.Checkpoints()
            )
        found.append(model.encoder.weights)
    assert found[0].equal(found[1])
    assert not found[0].equal(build_model(model.spec).encoder.weights)


def test_longer_steps_give_the_loss_of_every_sample(psbse_values):
    model = build_model(paper_spec("psbse", horizon=41, dt=0.1, activation="silu", **SHORT))
    examples = Examples.of(model, [psbse_values[:200]])

    def terms(**changes):
        (part,) = Objective(
            model, replace(model.recipe.losses, **changes), model.recipe.scoring, examples, [0]
        )(0)
        return part()

    assert_close(terms(substeps=0.2), terms(substeps=4), rtol=1e-4, atol=0)
    assert terms(stride=5)["forecast"].item() != pytest.approx(terms()["forecast"].item(), 1e-3)


def test_the_history_has_the_mean_of_each_term_between_its_points(monkeypatch):
    monkeypatch.setattr(loop, "HISTORY_POINTS", 2)
    model = build_model(paper_spec("psbse", "dnn", steps=5, validate_every=5, **SHORT))

    def loss(step):
        first = {"a": torch.tensor(step), "b": torch.tensor(1.0)}
        return [lambda: first, lambda: {"b": torch.tensor(2.0)}]

    descent = loop.Descent.of("training", model.recipe, loss, lambda: 7.0)
    history = {p[1:] for p in loop.descend(model, descent, checkpoints.Checkpoints())[1]}
    assert history == {(3, "a", 1), (3, "b", 3), (5, "a", 3.5), (5, "b", 3), (5, "validation", 7)}


def descend(make_step):
    """The error left by 500 steps on an ill-conditioned least-squares problem."""
    torch.manual_seed(0)
    inputs = torch.linalg.qr(torch.randn(8, 8)).Q.double() * torch.logspace(0, -1.5, 8)
    target, weight = torch.randn(3, 8), torch.zeros(3, 8, dtype=torch.float64, requires_grad=True)
    step = make_step([weight])
    for _ in range(500):
        weight.grad = None
        ((weight - target) @ inputs).square().sum().backward()
        step()
    return weight.detach() - target


def test_adam_is_pytorchs_and_soap_converges_faster():
    adam, soap = (
        descend(lambda w, m=m: partial(Optimiser({w[0]: [(3, 8)]}, m, 0.001).step, 0.05))
        for m in ("adam", "soap")
    )
    assert_close(adam, descend(lambda w: torch.optim.AdamW(w, 0.05, weight_decay=0.001).step))
    assert soap.norm() < 0.2 * adam.norm()


def started(values, **settings):
    spec = Spec("cgkn", ("a", "b"), ("c",), Recipe())
    model = build_model(with_defaults(spec, values, **settings))
    start_cgkn(model, Examples.of(model, [values]), seed=0)
    return model


def test_without_a_memory_the_start_is_the_first_order_model():
    values = linear_series(400).to_numpy() / [1, 10, 100]
    model = started(values, memory=[])
    linear = fit_linear(model, model.scaled(values))
    for run in (
        lambda m: assimilate(m, values[:, :2])[:2],
        lambda m: forecast_paths(m, 3 * values, np.arange(390), 5),
    ):
        np.testing.assert_allclose(run(model), run(linear), atol=1e-4)


def test_with_a_memory_the_start_finds_the_exact_kalman_filter():
    values = linear_series(20_000).to_numpy() / [1, 10, 100] - [0, 0.5, -3]
    model, test = started(values, memory=[1, 1, 2]), values[:40]
    Q, padded = (
        NOISE @ NOISE.T,
        np.pad(test[:, :2], [(0, 0), (0, 1)], constant_values=np.nan).ravel(),
    )
    law = joint_gaussian(np.zeros(3), np.eye(3), [(TRANSITION, np.zeros(3), Q)] * 39)
    for smooth, stop in ((False, 93), (True, 120)):
        known = np.flatnonzero(~np.isnan(padded[:stop]))
        mean, covariance = condition(*law, known, padded[known])
        estimate = assimilate(model, test[:, :2], smooth=smooth)
        assert estimate.mean[30, 2] == pytest.approx(mean[92], abs=0.03)
        assert estimate.std[30, 2] == pytest.approx(covariance[92, 92] ** 0.5, rel=0.03)


def test_the_ridge_baseline_finds_a_lag_and_stays_within_each_run():
    rng, runs = np.random.default_rng(0), []
    for rows in rng.integers(6, 30, 80):
        x = rng.standard_normal(rows)
        runs.append(np.column_stack([x, 5 + 2 * x[np.maximum(np.arange(rows) - 3, 0)]]))
    estimate = fit_lagged_ridge(runs, 1).estimate(runs[0][:, :1])
    np.testing.assert_allclose(estimate, runs[0][:, 1:], atol=1e-3)


def test_only_short_gaps_in_the_observations_are_filled():
    run = np.arange(40.0)[:, None].repeat(2, 1)
    run[:2] = run[5:8] = run[15:35] = np.nan
    filled = fill_short_gaps(run, 1)
    assert np.flatnonzero(np.isnan(filled[:, 0])).tolist() == [0, 1, *range(15, 35)]
    assert (filled[6, 0], np.isnan(filled[6, 1])) == (6, True)


def test_no_window_crosses_from_one_run_to_the_next():
    runs = [np.full((rows, 3), float(rows)) for rows in (45, 60, 12)]
    model = build_model(paper_spec("psbse", **SHORT))
    loss = Objective(
        model, model.recipe.losses, model.recipe.scoring, Examples.of(model, runs), [0]
    )
    for windows, count in ((loss.assimilations, 6 + 21), (loss.forecasts, 36 + 51 + 3)):
        drawn = windows.draw(0, 1000)
        assert len(drawn) == count
        assert (drawn == drawn[:, :1]).all()


def test_training_and_validation_each_get_their_own_mirror_image():
    run = np.arange(30.0).reshape(10, 3)
    spec = Spec("cgkn", ("y",), ("x", "z"), Recipe(mirrored="z", validation=0.3))
    for part, rows in zip(split_runs([run], spec), (run[:7], run[7:]), strict=True):
        np.testing.assert_array_equal(part, [rows, rows * [1, 1, -1]])
    with pytest.raises(cgkn.CGKNError, match="Not among them: a"):
        cgkn.fit(linear_series(200), "a", mirrored="a")


def test_the_ridge_baseline_gains_by_a_cycle_from_the_first_row_on():
    """A river whose record begins with a flood, which lags of the cycle could be fitted to."""
    rng, rows = np.random.default_rng(0), 4000
    clock = cycle_columns(pd.date_range("2000", periods=rows), ["year"])
    rain = rng.standard_normal(rows)
    flow = np.convolve(rain, np.full(40, 0.05))[:rows] + 2 * clock[:, 0]
    flow[:30] += 6
    run = np.column_stack([rain, clock, flow])
    estimate = fit_lagged_ridge([run[:3100]], 5, clock=4).estimate(run[3100:, :5])
    assert nrmse(run[3100:, 5:], estimate) < 0.3


@pytest.mark.parametrize(("keep", "kept"), [("best", 1), ("last", 3)])
def test_the_best_validated_weights_are_kept_or_the_last(psbse_values, keep, kept):
    model = build_model(paper_spec("psbse", "dnn", steps=4, validate_every=1, keep=keep, **SHORT))
    loss = Objective(
        model,
        model.recipe.losses,
        model.recipe.scoring,
        Examples.of(model, [psbse_values[:200]]),
        [0],
    )
    seen = []

    def validate():
        seen.append(copy.deepcopy(model))
        return [3.0, 1.0, float("nan"), 2.0][len(seen) - 1]

    loop.descend(
        model, loop.Descent.of("training", model.recipe, loss, validate), checkpoints.Checkpoints()
    )
    assert [i for i, other in enumerate(seen) if weights(model).equal(weights(other))] == [kept]


def test_gradients_that_stay_non_finite_are_an_error(psbse_values):
    with pytest.raises(cgkn.CGKNError, match="stayed non-finite"):
        train_model(
            paper_spec("psbse", "dnn", dt=1e12, **SHORT), [psbse_values[:1000].repeat(4, 0)]
        )


class Interrupted(Exception):
    pass


@pytest.fixture
def interrupt(monkeypatch):
    """Fit with a checkpoint at every step, stopping after some. Returns the model and its steps."""
    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    take_step = loop._take_step

    def fit(after, *args, **options):
        taken = []

        def counted(*step_args):
            if len(taken) == after:
                raise Interrupted
            taken.append(step_args[0].name)
            return take_step(*step_args)

        monkeypatch.setattr(loop, "_take_step", counted)
        try:
            return train_model(*args, **options), taken
        except Interrupted:
            return None, taken

    return fit


@pytest.mark.parametrize(
    ("optimiser", "anchored", "stop"),
    [
        ("soap", 0, 3),
        ("soap", 0, 6),
        ("soap", 0, 15),
        ("adam", 0, 10),
        ("soap", 1, 3),
        ("soap", 1, 5),
    ],
)
def test_resuming_gives_the_unbroken_result(
    interrupt, monkeypatch, psbse_values, tmp_path, optimiser, anchored, stop
):
    monkeypatch.setattr("cgkn.training.descent.stages.WORTH_GOING_ON", -np.inf)
    settings = {
        "pretrain_steps": 6,
        "steps": 8,
        "validate_every": 3,
        "warm_up": 10,
        "reinitialise": True,
        "trial_steps": 3 * anchored,
        "linear_start": bool(anchored),
    }
    run = paper_spec("psbse", optimiser=optimiser, **settings, **SHORT), [psbse_values[:500]]
    unbroken, steps = interrupt(None, *run)
    assert interrupt(stop, *run, checkpoint=tmp_path / "state")[0] is None
    resumed, rest = interrupt(None, *run, checkpoint=tmp_path / "state")
    assert rest == steps[stop:]
    assert weights(resumed).equal(weights(unbroken))


def test_a_training_goes_on_from_a_checkpoint_that_other_code_wrote(
    interrupt, psbse_values, tmp_path
):
    run = Spec("dnn", ("x",), ("y", "z"), Recipe(steps=6, **SHORT)), [psbse_values[:500]]
    interrupt(2, *run, checkpoint=tmp_path / "stored", code="old")
    later = {"checkpoint": tmp_path / "own", "code": "new", "start_from": tmp_path / "stored"}
    interrupt(1, *run, **later)
    resumed, rest = interrupt(None, *run, **later)
    assert len(rest) == 3
    assert weights(resumed).equal(weights(train_model(*run)))
    (tmp_path / "stored").write_text("damaged")
    with pytest.raises(cgkn.CGKNError, match="leave out start_from"):
        train_model(*run, **later)


@pytest.mark.parametrize("change", ["settings", "values", "seed", "code", "damage"])
def test_another_runs_checkpoint_is_not_reused(interrupt, psbse_values, tmp_path, change):
    spec = Spec("dnn", ("x",), ("y", "z"), Recipe(steps=5, **SHORT))
    run = {"spec": spec, "runs": [psbse_values[:500]], "checkpoint": tmp_path / "state"}
    interrupt(3, **run)
    stored = bytearray(run["checkpoint"].read_bytes())
    stored[len(stored) // 2] ^= 255 * (change == "damage")
    run["checkpoint"].write_bytes(stored)
    run |= {
        "settings": {"spec": replace(spec, recipe=spec.recipe.changed(learning_rate=0.01))},
        "values": {"runs": [psbse_values[1:501]]},
        "seed": {"seed": 1},
        "code": {"code": "edited"},
    }.get(change, {})
    assert len(interrupt(None, **run)[1]) == 5
