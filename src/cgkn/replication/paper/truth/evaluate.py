"""The true models are evaluated by their ensemble forecasts and ensemble filters."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cgkn._kernels.ensemble import Setting
from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.models.base import Spec
from cgkn.progress import progress_bar
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.results import Evaluation, Shown
from cgkn.replication.paper.truth import enso_ensembles
from cgkn.replication.paper.truth.ensemble_filters import enkbf, square_root_update
from cgkn.scoring.metrics import Score, band_scores, nrmse_score
from cgkn.systems import enso
from cgkn.systems.sde import SDE

# An exact observation beside noisy ones gets this share of its spread, or the ensemble collapses.
LEAST_ERROR = 0.01
# The first ensemble is drawn from a run of its own.
ROWS_BETWEEN_MEMBERS, FIRST_ENSEMBLE_SEED = 300, 2**32 - 1


def _da_scores(test: Record, mean: np.ndarray, std: np.ndarray, warm_up: int) -> dict[str, Score]:
    truth = test.values[warm_up : len(mean), len(test.observed) :]
    with np.errstate(all="ignore"):
        return {"da": nrmse_score(truth, mean[warm_up:])} | band_scores(
            truth, mean[warm_up:], std[warm_up:]
        )


def _shown(test: Record, recipe: Recipe) -> Shown:
    return Shown.of(test, Spec("true", test.observed, test.hidden, recipe))


def true_enkbf(
    system: SDE, test: Record, members: int, seed: int = 0, damped: bool = False, every: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The true model's EnKBF on a record: the hidden mean and spread, each (T, hidden)."""
    observed, hidden = (
        np.array([system.names.index(name) for name in names])
        for names in (test.observed, test.hidden)
    )
    setting = Setting(observed, hidden, np.array(system.sigma), system.sample_step, damped, every)
    observations = test.values[:, : len(observed)]
    return enkbf(system.drift, system.constants, setting, observations, members, seed)


def _enkbf_evaluation(
    system: SDE, test: Record, recipe: Recipe, members: int, runs: int, damped: bool
) -> Evaluation:
    """The DA score is the median of `runs` seeds. The series and interval are the middle run's."""
    filters = []
    with progress_bar("EnKBF", runs, True, unit="run") as bar:
        for seed in range(runs):
            filters.append(true_enkbf(system, test, members, seed, damped))
            bar.update()
    scores = [_da_scores(test, *run, recipe.scoring.warm_up) for run in filters]
    errors = np.nan_to_num([score["da"].value for score in scores], nan=np.inf)
    middle = errors.argsort(kind="stable")[runs // 2]
    finite = errors[np.isfinite(errors)]

    evaluation = Evaluation(scores[middle])
    mean, std = filters[middle]
    evaluation.add_assimilation(_shown(test, recipe), mean=mean, std=std, paper_std=std)
    remarks = [evaluation.extras["da"]["note"]] if "da" in evaluation.extras else []
    if np.isfinite(errors[middle]):
        evaluation.scores["da"] = evaluation.scores["da"]._replace(value=float(np.median(errors)))
        evaluation.extras["da"] = {"minimum": finite.min(), "maximum": finite.max()}
        remarks.append(f"median of {runs} runs, range {finite.min():.3g}–{finite.max():.3g}")
    if len(finite) < runs:
        remarks.append(f"{runs - len(finite)} of {runs} runs diverged")
    evaluation.extras["da"]["note"] = "; ".join(remarks)
    return evaluation


def _enkf_evaluation(
    system: SDE, test: Record, errors: np.ndarray, recipe: Recipe, members: int
) -> Evaluation:
    """The EnKBF takes its observations as exact, so noisy ones get a square-root filter."""
    m, rng = len(test.observed), np.random.default_rng(0)
    order = [system.names.index(name) for name in test.names]
    errors = np.maximum(errors, LEAST_ERROR * test.values[:, :m].std(0))
    climatology = system.simulate(members * ROWS_BETWEEN_MEMBERS, FIRST_ENSEMBLE_SEED)
    ensemble = climatology[ROWS_BETWEEN_MEMBERS - 1 :: ROWS_BETWEEN_MEMBERS].T.copy()
    mean, std = np.full((2, len(test.values), len(test.hidden)), np.nan)
    with progress_bar("ensemble filter", len(mean), True, unit="row") as bar:
        for row, observation in enumerate(test.values[:, :m]):
            if not np.isfinite(ensemble).all():
                break
            analysis = ensemble[order]
            square_root_update(analysis, observation, errors)
            mean[row], std[row] = analysis[m:].mean(1), analysis[m:].std(1, ddof=1)
            ensemble[order] = analysis
            system.advance(ensemble, rng)
            bar.update()
    note = {"da": {"note": "a square-root ensemble filter, for the observation noise"}}
    evaluation = Evaluation(_da_scores(test, mean, std, recipe.scoring.warm_up), note)
    evaluation.add_assimilation(_shown(test, recipe), mean=mean, std=std, paper_std=std)
    return evaluation


def evaluate_true_sde(
    system: SDE, test: Record, errors: np.ndarray, recipe: Recipe, members: int, runs: int
) -> Evaluation:
    """The observations have those `errors` (observed,).

    Where the authors' EnKBF diverges, `da_damped_gain` gives the score of a stable variant.
    """
    if errors.any():
        evaluation = _enkf_evaluation(system, test, errors, recipe, members)
    else:
        evaluation = _enkbf_evaluation(system, test, recipe, members, runs, damped=False)
    if np.isnan(evaluation.scores["da"].value) and not errors.any():
        stable = _enkbf_evaluation(system, test, recipe, members, runs, damped=True)
        evaluation.scores["da_damped_gain"] = score = stable.scores["da"]
        evaluation.extras["da_damped_gain"] = stable.extras["da"]
        detail = stable.extras["da"]["note"]
        evaluation.extras["da"]["note"] += f"; with a damped gain, {score.value:.3g} ({detail})"
    in_system_order = [test.names.index(name) for name in system.names]

    def paths(rows: np.ndarray, count: int) -> np.ndarray:
        starts = test.values[rows][:, in_system_order]
        return system.ensemble_mean(starts, count, members, seed=0)[
            ..., np.argsort(in_system_order)
        ]

    evaluation.scores = {
        "forecast": _shown(test, recipe).scoring.forecast_score([paths])
    } | evaluation.scores
    return evaluation


def evaluate_true_enso(
    regime: enso.Regime,
    train: Record,
    test: Record,
    errors: np.ndarray,
    fields: Sequence[xr.Dataset],
    recipe: Recipe,
    members: int,
    filter_years: int,
    filter_noise: float,
) -> Evaluation:
    """`forecast` starts from a state regressed on the seven variables, which is all that the
    learned models see. `forecast_exact_start` starts from the exact state of the SPDE.
    """
    days, m = enso.DAYS_PER_YEAR, len(test.observed)
    if recipe.scoring.horizon != days:
        raise CGKNError(f"The true ENSO model is scored over whole years. Set horizon to {days}.")
    order = [enso.NAMES.index(name) for name in test.names]
    climatology, exact = (part["state"].values for part in fields)
    regressed = enso_ensembles.regress_states(
        train.values[::days], climatology, test.values[::days]
    )

    def forecast(states: np.ndarray) -> Score:
        def paths(rows: np.ndarray, count: int) -> np.ndarray:
            starts = test.values[rows][:, np.argsort(order)], states[: len(rows)]
            found = enso_ensembles.ensemble_mean(*starts, count, members, 0, True, regime)
            return found[..., order]

        return _shown(test, recipe).scoring.forecast_score([paths])

    evaluation = Evaluation(
        {"forecast": forecast(regressed), "forecast_exact_start": forecast(exact)}
    )
    start = climatology[np.linspace(0, len(climatology) - 1, members).astype(int)]
    observations = test.values[: filter_years * days, :m]
    noise = np.hypot(filter_noise * train.values.std(0)[:m], errors)
    read_out = enso.OUTPUTS.take(order, 1)
    mean, std = enso_ensembles.ensemble_filter(
        observations, read_out, start, noise, 0, True, regime
    )
    evaluation.scores |= _da_scores(test, mean, std, recipe.scoring.warm_up)
    evaluation.extras["da"] = {"note": f"ensemble filter on the first {len(mean) // days} years"}
    best = evaluation.scores["forecast_exact_start"].value
    evaluation.extras["forecast"] = {
        "note": f"from a regressed state; {best:.3f} from the exact one"
    }
    evaluation.add_assimilation(_shown(test, recipe), mean=mean, std=std, paper_std=std)
    return evaluation
