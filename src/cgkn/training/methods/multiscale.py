"""The method `multiscale` is for real fields, whose small scales no few modes can hold.

It fits a linear model of the modes and the small scales together (`cgkn.models.multiscale`). Gaps
in the record are drawn from the smoother, and the model is fitted again, by stochastic
expectation–maximisation. The first draws know only the distances between the cells, so a cell with
few values of its own follows its neighbours, and keeps the variance of not knowing more.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from cgkn.blocks import LARGE, Runs, loaded
from cgkn.errors import CGKNError
from cgkn.filters.tiled import TiledFilter
from cgkn.io.grids.geometry import NEEDS_PLACES, cell_positions
from cgkn.io.grids.places import is_label
from cgkn.io.record import Record, Schema
from cgkn.models.multiscale import MultiscaleModel
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.memory import carried_forward
from cgkn.models.parts.points import Points
from cgkn.models.parts.tiles import TiledPoints
from cgkn.progress import progress_bar
from cgkn.recipe import ROW_BY_ROW, SETTINGS
from cgkn.training.defaults import Settings, Traits
from cgkn.training.descent.trainer import Options, Trainer
from cgkn.training.feasibility import check_no_sensors, check_record_fits
from cgkn.training.linear.cells import Cells, Survey
from cgkn.training.linear.scales import WIDTHS, choose_sizes, fit_scales
from cgkn.training.linear.variogram import first_scales, fit_variogram, neighbouring_pairs
from cgkn.training.method import Method, Trained
from cgkn.training.problem import Problem
from cgkn.training.reanalysis import every_value
from cgkn.training.runs import joined, split_runs

MOST_MODES, ROWS_A_MODE = 16, 16
# Gaps take a few rounds, and further ones in proportion to their share.
FEWEST_ROUNDS, FURTHER_ROUNDS = 2, 8
# A square root must bring the variance of a field's changes down to this share, and cannot serve
# one that is often zero.
ROOT_GAIN, MOST_ZEROS = 0.8, 0.05
# A fit holds about this many copies of the record.
COPIES = 12
# `auto` leaves a field to the modes if they miss less than this share, or it has more cells.
SMALL_SHARE, MOST_CELLS = 2e-3, 50_000


def tiled_points(
    cells: Cells, sensors: Runs, schema: Schema, settings: Mapping[str, Any], progress: bool
) -> tuple[Basis, Runs]:
    check_no_sensors("multiscale", schema)
    check_record_fits("multiscale", COPIES * cells.rows * cells.count)
    positions = cell_positions(schema, settings.get("periodic", ()))
    if np.isnan(positions[~np.isnan(cells.blank.centre)]).any():
        raise CGKNError(f"{NEEDS_PLACES}, and some with values lack a coordinate.")
    points = TiledPoints.of(cells.blank, np.nan_to_num(positions))
    return points, [points.modes(run) for run in cells.runs]


def defaults(traits: Traits, settings: Settings) -> Settings:
    most = min(traits.spec.sites, traits.rows // 2)
    if not 1 <= settings.get("modes", 1) <= most:
        raise CGKNError(f"The method multiscale needs from 1 to {most} modes for this record.")
    modes = min(MOST_MODES, most, traits.rows // ROWS_A_MODE)
    return {"modes": modes, "steps": 0, "residual_steps": 0, "folds": 0}


def _suits_roots(values: np.ndarray) -> bool:
    """Compare the changes of `values` (T, cells) and of their roots, as Box and Cox do."""
    present = values[~np.isnan(values)]
    if not present.size or present.min() < 0 or np.mean(present == 0) > MOST_ZEROS:
        return False
    plain, of_roots = (np.nansum(np.diff(own, axis=0) ** 2) for own in (values, np.sqrt(values)))
    geometric_mean = np.exp(np.log(present[present > 0]).mean())
    return bool(4 * geometric_mean * of_roots < ROOT_GAIN * plain)


def _drawn_fields(model: MultiscaleModel, runs: Runs, rng: np.random.Generator) -> np.ndarray:
    """Give the joined, scaled fields of the `runs`, with their gaps drawn from the smoother."""
    method, drawn = TiledFilter(model, band=False), []
    for run in runs:
        found = every_value(model.spec, run)
        exact = found._replace(errors=np.zeros(len(found.values)))
        drawn.append(method.scaled_sample(exact, 1, int(rng.integers(2**32)), smooth=True)[0])
    return np.asarray(joined(drawn) * model.points.sea)


def _fit(
    model: MultiscaleModel, problem: Problem, runs: Runs, trainer: Trainer, rounds: int
) -> None:
    """Any gaps take that many `rounds`."""
    points, first, most = model.points, model.given, problem.recipe.architecture.modes
    runs = [loaded(run).astype(float) for run in runs]
    centre, scale = model.units(slice(first))
    given = joined([carried_forward((run[:, :first] - centre) / scale) for run in runs])
    cells = joined(runs)[:, first:]
    for field in range(len(model.roots)):
        model.roots[field] = _suits_roots(cells[:, points.variables == field])
    fields = model.anamorphosis.forward(cells)
    pairs = neighbouring_pairs(points, fields)
    model.variograms[:] = torch.tensor(np.array(fit_variogram(points, pairs)))

    if any(np.isnan(run[:, first:][:, points.sea]).any() for run in runs):
        model.set_scales(first_scales(model, pairs, fields))
        rng = np.random.default_rng(trainer.seed)
        with progress_bar(
            "filling the gaps", rounds, trainer.options.progress, unit="round"
        ) as bar:
            for done in range(rounds):
                if done:
                    model.set_scales(fit_scales(model, given, fields, most, WIDTHS[0]))
                fields = _drawn_fields(model, runs, rng)
                bar.update()
    else:
        scaled = (model.anamorphosis.forward(run[:, first:]) for run in runs)
        fields = joined([np.where(points.sea, own, 0) for own in scaled])
    counts = [most] if "modes" in problem.stated else [max(1, most // share) for share in (1, 2, 4)]
    model.set_scales(fit_scales(model, given, fields, *choose_sizes(model, given, fields, counts)))


def train(problem: Problem, trainer: Trainer) -> Trained:
    """This model is only validated, so it may be rougher than the final one."""
    model = problem.untrained(MultiscaleModel, 0)
    _fit(model, problem, split_runs(problem.whole_runs, problem.spec)[0], trainer, FEWEST_ROUNDS)
    return Trained(model)


def refit(model: MultiscaleModel, problem: Problem, trainer: Trainer) -> None:
    survey = Survey.of([run[:, problem.spec.given :] for run in problem.whole_runs])
    rounds = FEWEST_ROUNDS + int(FURTHER_ROUNDS * survey.missing_in_used_rows)
    _fit(model, problem, problem.whole_runs, trainer, rounds)


def screen(rival: Trained, records: Sequence[Record], settings: Settings, options: Options) -> str:
    """Give any reason to keep the `rival` without a contest."""
    basis, schema = rival.model.spec.basis, records[0].schema
    assert basis is not None
    if isinstance(basis, Points):
        return "every cell is in the state already"
    sea = ~np.isnan(basis.centre)
    if sea.sum() > MOST_CELLS or sum(record.values.size for record in records) > LARGE:
        return "on so large a record it is slow, and must be asked for"
    complete = not Survey.of([record.values[:, schema.given :] for record in records]).missing
    grids = [field.grid for field in schema.fields.values() if field.grid is not None]
    # Between stations there is always more than the modes know of.
    has_stations = any(is_label(grid, str(name)) for grid in grids for name in grid.dims)
    if complete and basis.floor[sea].mean() < SMALL_SHARE and not has_stations:
        return "the modes hold nearly all of the variance"
    return ""


MULTISCALE = Method(
    "multiscale",
    "multiscale",
    defaults,
    train,
    refit,
    tiled_points,
    fixed=ROW_BY_ROW | {"layout": "dense", "dt": 1.0},
    unused=tuple(
        name
        for name in SETTINGS
        if name not in ("modes", "periodic", "horizon", "warm_up", "validation", "layout")
    ),
    needs_sensors=False,
    calibrated=False,
    screen=screen,
    needed_gain=-0.05,
)
