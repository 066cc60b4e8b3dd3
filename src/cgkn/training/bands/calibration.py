"""Fitting the calibration (`cgkn.models.parts.calibration`) to the errors of the rehearsals."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch

from cgkn.blocks import columns_at, rows_at, summed
from cgkn.inference.assimilation import assimilate
from cgkn.inference.estimate import Estimate
from cgkn.inference.outputs import Outputs
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.parts.calibration import TERMS, USES, Calibration, Sizes, ceiling, terms
from cgkn.training.bands.held_out import Stretch
from cgkn.training.bands.rehearsals import Rehearsal, evidence_in, rehearse
from cgkn.training.bands.reliance import measure_reliance
from cgkn.training.bands.weights import FIRST_GUESS, Sample, fit_weights
from cgkn.training.method import Problem
from cgkn.training.runs import joined

# The future is more like the recent past, so each fold counts this share of the next.
RECENCY = 0.5
PERIODS = 5
MOST_KINDS, MOST_COLUMNS, MOST_ERRORS = 32, 200, 20_000


def column_kinds(problem: Problem) -> np.ndarray:
    """The columns that share weights: a field's cells, a ring's sites, or very many series."""
    spec = problem.spec
    observed, hidden = [1] * len(spec.observed), problem.sizes
    pooled = (
        [sum(sizes)] if spec.layout.ring or len(sizes) > MOST_KINDS else sizes
        for sizes in (observed, hidden)
    )
    counts = [count for sizes in pooled for count in sizes]
    return np.repeat(np.arange(len(counts)), counts)


def _smoother_share(stretches: Sequence[Stretch], rehearsals: Sequence[Rehearsal]) -> np.ndarray:
    """A decoder is trained on filtered means, so the smoother's correction may lead it astray."""
    model = stretches[0].model
    if isinstance(model, ClosedLoop):
        return np.ones(model.hidden)
    along, length = np.zeros((2, model.hidden))
    for one in rehearsals:
        if one.filtered is not None and not one.failing:
            filtered = one.filtered[:, model.observed :]
            error = stretches[one.stretch].seen[one.rows, model.given :] - filtered
            change = (one.estimate.mean[:, model.observed :] - filtered) * ~np.isnan(error)
            along += np.nansum(change * error, 0)
            length += (change**2).sum(0)
    return (_pooled(model, along) / (_pooled(model, length) + 1e-300)).clip(0, 1)


def _pooled(model: ConditionalGaussianModel, values: np.ndarray) -> np.ndarray:
    """On a ring, each of `values` (..., variables) becomes the mean over the sites."""
    layout = model.layout
    return layout.spread(layout.by_site(torch.tensor(values)).mean(-2)).numpy()


def _with_share(one: Rehearsal, share: np.ndarray) -> Rehearsal:
    if one.filtered is None:
        return one
    mean, hidden = one.estimate.mean.copy(), slice(-len(share), None)
    mean[:, hidden] += (1 - share) * (one.filtered - mean)[:, hidden]
    return one._replace(estimate=one.estimate._replace(mean=mean))


def _ordinary(estimate: Estimate, observed: int) -> np.ndarray:
    """The rows with the fewest gaps."""
    gaps = (estimate.std[:, :observed] > 0).sum(1)
    return np.flatnonzero(gaps <= np.quantile(gaps, 0.1))


def _usual_variance(estimate: Estimate, outputs: Outputs) -> np.ndarray:
    """The model's own in an ordinary row. An observed variable has none."""
    ordinary = estimate.at(_ordinary(estimate, outputs.observed))
    covariance = None if ordinary.covariance is None else ordinary.covariance.mean(0)[None]
    std = np.sqrt((ordinary.std**2).mean(0))[None]
    std[:, : outputs.observed] = 0
    return outputs.own_variance(Estimate(ordinary.mean[:1], std, None, covariance))[0]


def _errors(outputs: Outputs, truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """(rows, the outputs' columns), with NaN for what was measured or has no truth."""
    errors = outputs.of_values(mean)
    errors -= truth
    observed = outputs.columns < outputs.observed
    errors[:, observed] = np.where(
        std[:, outputs.columns[observed]] > 0, errors[:, observed], np.nan
    )
    return errors


def _absolute_sums(
    outputs: Outputs,
    columns: np.ndarray,
    whole: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For `weights` (rows, periods), each period's sum of the absolute errors, and their count."""
    errors = _errors(outputs, whole.take(columns, 1), mean, std)
    missing = np.isnan(errors)
    errors[missing] = 0
    return weights.T @ np.abs(errors, out=errors), weights.sum(0)[:, None] - weights.T @ missing


class _Errors:
    """The errors of the rehearsals, in any of the user's columns."""

    def __init__(self, problem: Problem, stretches: Sequence[Stretch], outputs: Outputs) -> None:
        self.stretches, self.outputs, self.model = stretches, outputs, stretches[0].model
        self.kinds = column_kinds(problem)
        lengths = np.array([len(one.seen) - one.lead_in for one in stretches])
        self._firsts, self.rows = np.cumsum(lengths) - lengths, int(lengths.sum())
        values = np.delete(joined(problem.runs), slice(outputs.observed, problem.spec.given), 1)
        self.climate = _pooled(self.model, np.nanvar(values, 0))
        if outputs.basis is not None:
            self.climate = np.append(self.climate[: outputs.observed], outputs.basis.scale**2)

    def period(self, one: Rehearsal) -> np.ndarray:
        """The held-out rows are cut into a few consecutive periods."""
        places = self._firsts[one.stretch] + one.rows - self.stretches[one.stretch].lead_in
        return places * PERIODS // self.rows

    def share(self, one: Rehearsal) -> float:
        return RECENCY ** self.stretches[one.stretch].age

    def in_record(self, columns: np.ndarray) -> np.ndarray:
        """Where those of the outputs' columns lie in a stretch, which has the inputs too."""
        m = self.outputs.observed
        return np.where(columns < m, columns, columns + self.model.given - m)

    def typical_squares(self, sound: Sequence[Rehearsal]) -> np.ndarray:
        """Of each column in ordinary rows: in all the periods but each one, and then in them all.

        A period is judged by the others, just as the future will be. The squares come from the mean
        absolute error, which one bad spell sways less.
        """
        sums = np.zeros((2, PERIODS, len(self.kinds)))
        add_up = partial(_absolute_sums, self.outputs, self.in_record(self.outputs.columns))
        for one in sound:
            one = _some_rows(one, _ordinary(one.estimate, self.outputs.observed))
            weights = self.share(one) * (self.period(one)[:, None] == np.arange(PERIODS))
            whole = rows_at(self.stretches[one.stretch].whole, one.rows)
            sums += summed(add_up, [whole], [one.estimate.mean], [one.estimate.std], [weights])
        totals = sums.sum(1, keepdims=True)
        sizes, counts = _pooled(self.model, np.concatenate([totals - sums, totals], 1))
        # A column with few values borrows from its kind, as if from one more value.
        deviation = np.sqrt(self.climate)
        typical = np.bincount(self.kinds, sizes[-1]) + 1e-300
        typical /= np.bincount(self.kinds, counts[-1] * deviation) + 1e-300
        found = np.pi / 2 * ((sizes + typical[self.kinds] * deviation) / (counts + 1)) ** 2
        found[:, : self.outputs.observed] = 0
        return found


def _some_rows(one: Rehearsal, chosen: np.ndarray) -> Rehearsal:
    return one._replace(rows=one.rows[chosen], estimate=one.estimate.at(chosen), filtered=None)


def _sample(
    errors: _Errors,
    rehearsals: Sequence[Rehearsal],
    columns: np.ndarray,
    truths: Sequence[np.ndarray],
    sizes: Mapping[int, Sizes],
) -> Sample:
    """Of those `columns`. Each stretch has their `truths`, and `sizes` with an error by period."""
    rng, outputs, parts = np.random.default_rng(0), errors.outputs.at(columns), []
    totals = np.bincount([one.failing for one in rehearsals], [len(one.rows) for one in rehearsals])
    for one in rehearsals:
        total = totals[int(one.failing)]
        # A row's columns are far from independent, so there must be many rows all the same.
        kept = min(1.0, max(MOST_ERRORS / len(columns), 1000) / total)
        one = _some_rows(one, np.flatnonzero(rng.random(len(one.rows)) < kept))
        error, usual, climate, reliance = (array[..., columns] for array in sizes[one.stretch])
        own_sizes = Sizes(error[errors.period(one)], usual, climate, reliance)
        own = outputs.own_variance(one.estimate)
        assert one.estimate.signs is not None
        stacked = np.stack(np.broadcast_arrays(*terms(own, one.estimate.signs, own_sizes)), -1)
        shares = np.full(own.size, errors.share(one) / (kept * total))
        truth = truths[one.stretch][one.rows]
        found = (
            _errors(outputs, truth, one.estimate.mean, one.estimate.std).ravel(),
            stacked.reshape(-1, TERMS),
            ceiling(own, own_sizes).ravel(),
        )
        parts.append((*found, shares, np.full(own.size, one.failing)))
    whole = Sample(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.at(rng.permutation(len(whole.errors))[: 2 * MOST_ERRORS])


def _weights_by_kind(
    errors: _Errors, rehearsals: Sequence[Rehearsal], sizes: Mapping[int, Sizes]
) -> np.ndarray:
    """(uses, terms, kinds), each kind's from an even sample of its columns."""
    by_kind = []
    for kind in range(errors.kinds.max() + 1):
        columns = np.flatnonzero((errors.kinds == kind) & (errors.climate > 0))
        by_kind.append(columns[:: 1 + len(columns) // MOST_COLUMNS])
    sampled = np.concatenate(by_kind)
    truths = [columns_at(one.whole, errors.in_record(sampled)) for one in errors.stretches]

    weights = np.empty((len(USES), TERMS, len(by_kind)))
    for kind, columns in enumerate(by_kind):
        own_truths = [truth[:, errors.kinds[sampled] == kind] for truth in truths]
        for i, use in enumerate(USES):
            own = [one for one in rehearsals if one.estimate.use == use]
            if not own or not len(columns):
                weights[i, :, kind] = FIRST_GUESS
                continue
            sample = _sample(errors, own, columns, own_truths, sizes)
            weights[i, :, kind] = fit_weights(sample, errors.rows / errors.model.recipe.horizon)
    return weights


def fit_calibration(
    model: ConditionalGaussianModel, problem: Problem, stretches: Sequence[Stretch]
) -> Calibration | None:
    """For that final `model`. None if the filter diverges on every stretch."""
    outputs = Outputs.of(problem.spec, problem.basis, problem.bounds)
    rehearsals = rehearse(stretches, problem.basis)
    latest = evidence_in(model, stretches[0].whole, problem.basis)
    final = assimilate(model, latest.given, measured=latest.measured)
    if not rehearsals or final.diverged_at is not None:
        return None
    share = _smoother_share(stretches, rehearsals)
    rehearsals = [_with_share(one, share) for one in rehearsals]
    sound = [one for one in rehearsals if one.estimate.use == "filter" and not one.failing]
    errors = _Errors(problem, stretches, outputs)
    *by_period, overall = errors.typical_squares(sound)
    usual = {one.stretch: _pooled(model, _usual_variance(one.estimate, outputs)) for one in sound}
    reliance = measure_reliance(model, problem.runs, outputs)
    sizes = {
        i: Sizes(np.array(by_period), own, errors.climate, reliance) for i, own in usual.items()
    }

    weights = _weights_by_kind(errors, rehearsals, sizes)
    final = final.at(slice(stretches[0].lead_in, None))
    usual_now = _pooled(model, _usual_variance(final, outputs))
    sizes_now = np.vstack([overall, usual_now, errors.climate, reliance])
    return Calibration(weights, errors.kinds, sizes_now, share)
