"""The one entry to training: from records to a model that is ready to save."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.blocks import extremes
from cgkn.devices import cpu_threads, resolve_device
from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.io.times.axis import REMEMBERED_TIMES
from cgkn.models.fitted import Fitted
from cgkn.models.report import LINEAR_ONLY, Report
from cgkn.recipe import check_settings
from cgkn.scoring.protocol import RANDOM_READINGS, readings_a_row
from cgkn.training.assessment import climatology
from cgkn.training.bounds import with_bounds
from cgkn.training.contest import contest
from cgkn.training.linear.cycles import useful_cycles, with_cycles
from cgkn.training.method import Options
from cgkn.training.methods.choice import Choice, usable_settings
from cgkn.training.problem import begin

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
    """Fit a model to separate runs by the chosen method. `problem.pose` explains `derive`."""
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
        training = begin(records, choice, settings, options, derive)
        if choice.challenger is not None:
            training = contest(training, records, choice.challenger, settings)
        if unused := usable_settings(training.method, check_settings(settings))[1]:
            notes.append(f"The method {training.method.name} does not use {', '.join(unused)}.")
        for note in notes:
            _log.warning("%s", note)
        training.run()
    if not training.spec.observed and training.validation_runs:
        notes.append(RANDOM_READINGS.format(count=readings_a_row(training.spec)))
    report = replace(training.report, notes=(*notes, *training.report.notes))
    _announce(report, options.progress)
    longest = max(records, key=lambda record: len(record.times))
    return Fitted(
        training.model,
        records[0].schema,
        next(record.step for record in records if record.step),
        climatology(training.spec, training.problem.runs).tolist(),
        ranges,
        int(seed),
        report,
        training.basis,
        training.linear,
        training.ridge,
        None if training.spec.observed else longest.times[-REMEMBERED_TIMES:],
        training.limits,
        tuple(training.losses),
        tuple(sorted(training.devices)),
    )
