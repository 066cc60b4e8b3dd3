"""The method `local` carries the paper's locality to any regular grid. It learns one small rule
for every cell (`cgkn.models.local`), and an ensemble filter takes any observations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cgkn.blocks import Runs, loaded
from cgkn.calibration.denial import typical_observations
from cgkn.errors import CGKNError
from cgkn.filters.assimilation import assimilate
from cgkn.filters.forecasts import forecast_paths
from cgkn.io.grids.regular import regular_axes
from cgkn.io.record import Record, Schema
from cgkn.models.base import DynamicalModel, affordable_rows
from cgkn.models.local import LocalModel
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.grid import GridPoints
from cgkn.recipe import ROW_BY_ROW, SETTINGS
from cgkn.training.defaults import OF_LOCAL, Settings, Traits, validation_share
from cgkn.training.descent.patches import descend_on_patches, set_climatology
from cgkn.training.descent.trainer import Options, Trainer
from cgkn.training.feasibility import check_no_sensors, check_record_fits
from cgkn.training.folds import folds_at
from cgkn.training.linear.cells import Cells
from cgkn.training.localisation import Trial, first_radius, tune_filter
from cgkn.training.method import Method, Trained
from cgkn.training.methods.modal import OF_SINGLE_STEPS
from cgkn.training.problem import Problem
from cgkn.training.reanalysis import assimilate_and_refit, every_value, has_gaps, with_reanalysis

MOST_STEPS, LONGEST_SPIN_UP = 6000, 60
TUNED = ("inflation", "localisation_radius")
# A step of training has so many patches or sites, whichever is more.
FEWEST_PATCHES, FEWEST_SITES = 2, 2048
SMOOTHING, INPUT_NOISE = (2, 4, 8, 16), 0.15
# Spatial correlations come from this many rows.
SAMPLED_ROWS = 64
# A fit holds about this many copies of the record.
COPIES = 5
# A trial has the last rows, about this many values. It must bring a rival's error of a step down
# to the `PROMISING` share.
TRIAL_VALUES, FEWEST_TRIAL_ROWS, PROMISING = 2**21, 250, 0.8


def spatial_correlations(basis: Basis, shape: Sequence[int], cells: np.ndarray) -> np.ndarray:
    """Give each field's correlation at each separation, (fields, height, width), as on a torus."""
    rows = loaded(cells[:: max(1, len(cells) // SAMPLED_ROWS)])
    anomalies = np.nan_to_num(rows - basis.centre).reshape(len(rows), -1, *shape)
    covariances = np.fft.irfft2((np.abs(np.fft.rfft2(anomalies)) ** 2).mean(0), shape)
    return covariances / (covariances[:, :1, :1] + 1e-300)


def grid_points(
    cells: Cells, sensors: Runs, schema: Schema, settings: Mapping[str, Any], progress: bool
) -> tuple[Basis, Runs]:
    """A field has as many degrees of freedom as cells, over the sum of its square correlations."""
    check_no_sensors("local", schema)
    grids = {k: schema.fields[k].grid if k in schema.fields else None for k in schema.hidden}
    axes = regular_axes(grids, settings.get("periodic", ()))
    check_record_fits("local", COPIES * cells.rows * cells.count)
    blank = cells.blank
    squares = spatial_correlations(blank, axes[0], max(cells.runs, key=len)) ** 2
    freedom = np.bincount(blank.variables, blank.scale > 0) / squares.sum((1, 2)).clip(min=1)
    own = {
        "numbers": np.arange(cells.count),
        "axes": axes,
        "degrees_of_freedom": freedom.sum()[None],
    }
    points = GridPoints(**vars(blank), **own)
    return points, [points.modes(run) for run in cells.runs]


def split(rows: int, schema: Schema, derive: bool) -> Settings:
    """An ensemble is costly, so few rows validate it. It takes long to spin up from climatology."""
    held_out = min(rows * validation_share(rows), affordable_rows(schema.size(schema.hidden[0])))
    return {"validation": held_out / rows, "warm_up": min(LONGEST_SPIN_UP, int(held_out / 2))}


def defaults(traits: Traits, settings: Settings) -> Settings:
    """Noise on the inputs can be told from a field only as far as that is smooth."""
    points = traits.spec.basis
    assert isinstance(points, GridPoints)
    grid, cells = points.grid, max(traits.runs, key=len)[:, traits.spec.given :]
    correlations = spatial_correlations(points, grid.shape, cells)
    of_neighbours = np.mean([correlations[:, 1 - axis, axis] for axis in grid.axes])
    steps = settings["steps"] if "steps" in traits.stated else min(MOST_STEPS, 2 * traits.rows)
    return {
        "smoothing": tuple(w for w in SMOOTHING if w <= max(SMOOTHING[0], max(grid.shape) / 4)),
        "input_noise": round(INPUT_NOISE * max(0.0, float(of_neighbours)) ** 2, 3),
        "localisation_radius": first_radius(points),
        "forecast_windows": max(FEWEST_PATCHES, FEWEST_SITES // grid.sites),
        "steps": steps,
        "trial_steps": min(200, steps),
        "learning_rate": 0.005,
        "noise_learning_rate": 0.0,
        "validate_every": max(1, steps // 20),
        "residual_steps": 0,
        "folds": 0,
    }


def _descend(model: LocalModel, problem: Problem, trainer: Trainer) -> Runs | None:
    """Train the model, and give any reanalysis that it has learned from."""
    if has_gaps(problem.runs):
        return assimilate_and_refit(model, problem, trainer)
    set_climatology(model, problem.training_runs)
    descend_on_patches(model, problem, trainer, "training", problem.recipe)
    return None


def _tune(model: LocalModel, problem: Problem, progress: bool) -> str:
    """Tune the filter on the validation rows or, without any, on the last that it can afford."""
    total = sum(map(len, problem.runs))
    count = sum(map(len, problem.validation_runs)) or problem.spec.affordable_rows
    folds = folds_at(problem, model, range(max(0, total - count), total))
    if not folds:
        raise CGKNError("The last runs are too short to tune the filter on. Lower warm_up.")
    fold = max(folds, key=lambda one: len(one.seen))
    observations = typical_observations(model.spec, fold.whole)
    trial = Trial(observations, fold.lead_in, fold.whole[:, model.given :])
    tune_filter(model, trial, {*TUNED} - {*problem.stated}, progress)
    found = model.recipe.filter
    return (
        f"Its filter has {found.members} members, a localisation radius of "
        f"{found.localisation_radius} cell(s), and an inflation of {found.inflation:g}."
    )


def train(problem: Problem, trainer: Trainer) -> Trained:
    model = problem.untrained(LocalModel, trainer.seed)
    runs = _descend(model, problem, trainer)
    reanalysis = with_reanalysis(model, problem, runs) if runs else None
    trainer.notes.append(_tune(model, reanalysis or problem, trainer.options.progress))
    return Trained(model, reanalysis=reanalysis)


def _step_error(model: DynamicalModel, run: np.ndarray, units: np.ndarray, gaps: bool) -> float:
    """Give the RMS error of single steps along a `run`, in cells that are scaled by the `units`.

    With `gaps` a step must start from the filter's estimate, so its errors are the innovations.
    """
    spec = model.spec
    assert spec.basis is not None
    if gaps:
        readings = every_value(spec, run)
        innovations = assimilate(model, readings, band=False).innovations
        assert innovations is not None
        errors = (innovations.values / units[readings.sensors])[readings.steps >= len(run) // 2]
    else:
        paths = forecast_paths(model, spec.reduced(run), np.arange(len(run) - 1), 1)
        errors = (spec.basis.mean(paths[:, 1]) - run[1:, spec.given :]) / units
    return float(np.nanmean(errors**2) ** 0.5)


def screen(rival: Trained, records: Sequence[Record], settings: Settings, options: Options) -> str:
    """A fit takes minutes, so a trial of seconds goes first. Give any reason not to go on.

    A linear rule is learned at once, so a linear rival must be matched in a quarter of that trial.
    """
    last = records[-1]
    rows = slice(-max(FEWEST_TRIAL_ROWS, TRIAL_VALUES // last.values.shape[1]), None)
    cut = replace(last, times=last.times[rows], values=loaded(last.values[rows]))
    problem = LOCAL.pose([cut], settings)
    unseen = cut.values[-max(2, min(SAMPLED_ROWS, sum(map(len, problem.validation_runs)))) :]
    units = problem.untrained(LocalModel, options.seed).variable_units()[1]
    error = partial(_step_error, run=unseen, units=units, gaps=has_gaps(problem.runs))

    def error_after(steps: int) -> float:
        model = problem.untrained(LocalModel, options.seed)
        brief = replace(problem.spec, recipe=problem.recipe.changed(steps=steps))
        trainer = Trainer(options._replace(checkpoint=None, start_from=None))
        _descend(model, replace(problem, spec=brief), trainer)
        return error(model)

    other, most = error(rival.model), problem.recipe.stages.trial_steps
    first = [(most // 4, 1.0)] if rival.networks_kept == 0 else []
    for steps, share in [*first, (most, PROMISING)]:
        if not (own := error_after(steps)) < share * other:
            return f"after a brief trial its error in one step was {own:.3g}, against {other:.3g}"
    if not own < PROMISING * error_after(0):
        return "after a brief trial it forecast little better than persistence"
    return ""


LOCAL = Method(
    "local",
    "local",
    defaults,
    train,
    find_modes=grid_points,
    fixed=ROW_BY_ROW | {"layout": "grid", "dt": 1.0},
    unused=tuple(
        name
        for name in SETTINGS
        if name not in (*OF_SINGLE_STEPS, *OF_LOCAL, "localisation_radius")
    ),
    needs_sensors=False,
    split=split,
    screen=screen,
)
