"""This is the one entry to training: from records to a model that is ready to save."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from cgkn.blocks import extremes
from cgkn.devices import cpu_threads, resolve_device
from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.io.times.axis import REMEMBERED_TIMES
from cgkn.models.base import StochasticModel
from cgkn.models.fitted import Fitted
from cgkn.models.report import LINEAR_ONLY, Report
from cgkn.scoring.protocol import RANDOM_CELLS
from cgkn.training.bounds import with_bounds
from cgkn.training.candidates import Candidate, challenged, train_candidate
from cgkn.training.descent.trainer import Options
from cgkn.training.finishing import (
    calibrate,
    calibrate_members,
    climatological_mean,
    damp_forecasts,
    fit_baselines,
    learn_from_all_rows,
    validation_scores,
)
from cgkn.training.folds import cross_validate
from cgkn.training.holding import choose_covariance_interval
from cgkn.training.increments import measure_increments
from cgkn.training.linear.cycles import useful_cycles, with_cycles
from cgkn.training.methods.choice import Choice
from cgkn.training.sensor_limits import learn_sensor_limits

_log = logging.getLogger("cgkn")


def _ranges(records: Sequence[Record]) -> dict[str, list[float]]:
    schema = records[0].schema
    low, high = extremes([record.values for record in records])
    spans = (
        *schema.spans(schema.observed + schema.inputs),
        *schema.spans(schema.hidden, schema.given),
    )
    limits = {
        k: [float(np.fmin.reduce(low[at])), float(np.fmax.reduce(high[at]))] for k, at in spans
    }
    return {name: pair for name, pair in limits.items() if pair[0] < pair[1]}


def _announce(report: Report, progress: bool) -> None:
    if report.is_linear:
        _log.warning(LINEAR_ONLY)
    errors = [f"{name} {row['da']:.3g}" for name, row in report.validation.items() if "da" in row]
    if errors:
        level = logging.WARNING if progress else logging.INFO
        _log.log(level, "DA error (NRMSE) on the validation rows: %s.", ", ".join(errors))


def _finished(candidate: Candidate, reason: str, notes: list[str], **about: Any) -> Fitted:
    """Give the winning candidate its band, its limits, its report and its baselines."""
    if candidate.trained.reanalysis is not None:
        candidate = candidate._replace(problem=candidate.trained.reanalysis)
    method, _, posed, trainer, trained = candidate
    model, problem = learn_from_all_rows(candidate)
    notes, limits = notes + trainer.notes, None
    if isinstance(model, StochasticModel):
        if method.calibrated:
            folds = cross_validate(method, posed, trained, trainer)
            notes += calibrate(model, problem, folds)
            damp_forecasts(model, problem, folds)
            about["area_inflations"] = calibrate_members(model, about["schema"], folds)
        notes += choose_covariance_interval(model, problem.held_out)
        limits = learn_sensor_limits(model, problem)
        trained.model.calibration = model.calibration
    scores = validation_scores(trained.model, posed) if method.assessed else {}
    if scores and not model.observed:
        notes.append(RANDOM_CELLS.format(count=posed.spec.random_cells))
    stages, leads = tuple(trainer.stages), model.damping.leads if model.damping else None
    report = Report(method.name, reason, stages, trained.networks_kept, scores, tuple(notes), leads)
    linear, ridge = fit_baselines(problem) if method.assessed else (None, None)
    return Fitted(
        model,
        climatology=climatological_mean(problem.spec, problem.runs).tolist(),
        seed=trainer.seed,
        report=report,
        linear=linear,
        ridge=ridge,
        limits=limits,
        losses=tuple(trainer.losses),
        devices=tuple(sorted(trainer.devices)),
        **about,
    )


def fit_records(
    records: Sequence[Record],
    choice: Choice,
    settings: Mapping[str, Any],
    options: Options,
    *,
    derive: bool = True,
    threads: int = 1,
    find_cycles: bool = False,
    bounds: Any = None,
) -> Fitted:
    """Fit a model to separate runs by the chosen method. `Method.pose` explains `derive`."""
    seed, ranges = options.seed, _ranges(records)
    records, notes = with_bounds(records, bounds, ranges)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise CGKNError(f"The seed must be a whole number from 0 to 2³² − 1, not {seed!r}.")
    with cpu_threads(threads):
        device = resolve_device(str(options.device))
        timed = options.device == "auto" and str(device) != "cpu"
        options = options._replace(seed=int(seed), device=device, timed=timed)
        if find_cycles and (cycles := useful_cycles(records)):
            records = [with_cycles(record, cycles) for record in records]
            notes.append(
                f"It sees the time of the {' and the '.join(cycles)}, which a regression gains by."
            )
        for note in notes:
            _log.warning("%s", note)
        pose = partial(choice.method.pose, records, settings, derive, options.progress)
        best, reason = train_candidate(choice.method, pose, options), choice.reason
        for challenger in choice.challengers:
            best, reason = challenged(best, reason, challenger, records, settings)
        if unused := best.method.usable(settings)[1]:
            notes.append(f"The method {best.method.name} does not use {', '.join(unused)}.")
            _log.warning("%s", notes[-1])

        schema, longest = records[0].schema, max(records, key=lambda record: len(record.times))
        step = next(record.step for record in records if record.step)
        last_times = None if schema.observed else longest.times[-REMEMBERED_TIMES:]
        about = {"schema": schema, "step": step, "ranges": ranges, "last_times": last_times}
        increments = {} if schema.observed else measure_increments(longest)
        fitted = _finished(best, reason, notes, increments=increments, **about)
    if not timed:
        fitted.model.to(device)
    _announce(fitted.report, options.progress)
    return fitted
