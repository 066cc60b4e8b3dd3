"""The regression of `cgkn.calibration.band` is fitted to the errors of data-denial experiments."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import torch

from cgkn.blocks import Runs, columns_at, rows_at, summed
from cgkn.calibration.band import USES, Scales, Terms, VarianceRegression
from cgkn.calibration.denial import Experiment, Fold, run_experiments, typical_observations
from cgkn.calibration.impact import measure_impact
from cgkn.calibration.outputs import Outputs
from cgkn.calibration.regression import FIRST_GUESS, Sample, fit_weights
from cgkn.filters.assimilation import assimilate
from cgkn.filters.estimate import Estimate
from cgkn.models.base import Spec, StochasticModel

PERIODS = 5
MOST_KINDS, MOST_COLUMNS, MOST_ERRORS = 32, 200, 20_000


def column_kinds(spec: Spec, hidden_sizes: list[int]) -> np.ndarray:
    """Columns of a kind share weights: a field's cells, a ring's sites, or very many series."""
    pooled = (
        [sum(sizes)] if spec.layout.ring or len(sizes) > MOST_KINDS else sizes
        for sizes in ([1] * len(spec.observed), hidden_sizes)
    )
    counts = [count for sizes in pooled for count in sizes]
    return np.repeat(np.arange(len(counts)), counts)


def _pooled(spec: Spec, values: np.ndarray) -> np.ndarray:
    """On a ring or a grid, each of `values` (..., columns) becomes the mean over the sites."""
    if spec.basis is not None and not spec.observed:
        return spec.basis.pooled(values)
    return spec.layout.spread(spec.layout.by_site(torch.tensor(values)).mean(-2)).numpy()


def _smoother_share(folds: Sequence[Fold], experiments: Sequence[Experiment]) -> np.ndarray:
    """A decoder is trained on filtered means, so the smoother's correction may lead it astray.

    Modes have one share, since each fit has its own.
    """
    spec, m = folds[0].model.spec, folds[0].model.observed
    sums = np.full((2, len(spec.hidden)), 1e-300)
    for one in experiments:
        if (filtered := one.estimate.filtered) is not None and not one.denied:
            error = folds[one.fold].seen[one.rows, spec.given :] - filtered[:, m:]
            change = (one.estimate.mean - filtered)[:, m:] * ~np.isnan(error)
            sums += np.nansum([change * error, change**2], 1)
    along, length = _pooled(spec, sums) if spec.basis is None else sums.sum(1, keepdims=True)
    return (along / length).clip(0, 1)


def _ordinary(estimate: Estimate, observed: int) -> np.ndarray:
    """Give the rows with the fewest gaps."""
    gaps = (estimate.std[:, :observed] > 0).sum(1)
    return np.flatnonzero(gaps <= np.quantile(gaps, 0.1))


def _usual_variance(estimate: Estimate, outputs: Outputs) -> np.ndarray:
    """Give the filter's own in an ordinary row. An observed variable has none."""
    ordinary = estimate.at(_ordinary(estimate, outputs.observed))
    covariance = None if ordinary.covariance is None else ordinary.covariance.mean(0)[None]
    std = np.sqrt((ordinary.std**2).mean(0))[None]
    std[:, : outputs.observed] = 0
    return _pooled(outputs.spec, outputs.variance(Estimate(ordinary.mean[:1], std, covariance))[0])


def _climatological_variance(spec: Spec, runs: Runs) -> np.ndarray:
    m = len(spec.observed)
    if spec.basis is not None:
        return np.append(np.nanvar(np.vstack([run[:, :m] for run in runs]), 0), spec.basis.scale**2)
    return _pooled(spec, np.nanvar(np.delete(np.vstack(runs), slice(m, spec.given), 1), 0))


def _errors(outputs: Outputs, truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """They are (rows, the outputs' columns), with NaN for what was measured or has no truth."""
    errors = outputs.of_values(mean)
    errors -= truth
    observed = outputs.columns < outputs.observed
    estimated = std[:, outputs.columns[observed]] > 0
    errors[:, observed] = np.where(estimated, errors[:, observed], np.nan)
    return errors


def _in_record(spec: Spec, columns: np.ndarray) -> np.ndarray:
    """Find those of the outputs' columns in a run, which has the inputs too."""
    m = len(spec.observed)
    return np.where(columns < m, columns, columns + spec.given - m)


def _absolute_sums(
    outputs: Outputs, whole: np.ndarray, mean: np.ndarray, std: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For `weights` (rows, periods), give each period's sum of absolute errors, and their count."""
    errors = _errors(outputs, whole.take(_in_record(outputs.spec, outputs.columns), 1), mean, std)
    missing = np.isnan(errors)
    errors[missing] = 0
    return weights.T @ np.abs(errors, out=errors), weights.sum(0)[:, None] - weights.T @ missing


def _some_rows(one: Experiment, chosen: np.ndarray) -> Experiment:
    return one._replace(rows=one.rows[chosen], estimate=one.estimate.at(chosen))


class CrossValidation:
    """It has the errors of some `experiments` on the `folds`, in any of the `outputs`' columns."""

    def __init__(
        self,
        folds: Sequence[Fold],
        experiments: Sequence[Experiment],
        outputs: Outputs,
        climatology: np.ndarray,
        impact: np.ndarray,
        kinds: np.ndarray,
    ) -> None:
        self.folds, self.experiments, self.outputs = folds, experiments, outputs
        self.climatology, self.impact, self.kinds = climatology, impact, kinds
        lengths = np.array([len(fold.seen) - fold.lead_in for fold in folds])
        self._firsts, self._rows = np.cumsum(lengths) - lengths, int(lengths.sum())
        controls = [one for one in experiments if one.estimate.use == "filter" and not one.denied]
        self._usual = {one.fold: _usual_variance(one.estimate, outputs) for one in controls}
        squares = self._typical_squares(controls)
        self._error_by_period, self.error = squares[:-1], squares[-1]

    def _period(self, one: Experiment) -> np.ndarray:
        """The held-out rows are cut into a few consecutive periods."""
        places = self._firsts[one.fold] + one.rows - self.folds[one.fold].lead_in
        return places * PERIODS // self._rows

    def _typical_squares(self, controls: Sequence[Experiment]) -> np.ndarray:
        """Give each column's in ordinary rows: in all the periods but each one, and then in all.

        A period is judged by the others, just as the future will be. The squares come from the mean
        absolute error, which one bad spell sways less.
        """
        sums, add_up = (
            np.zeros((2, PERIODS, len(self.kinds))),
            partial(_absolute_sums, self.outputs),
        )
        for one in controls:
            one = _some_rows(one, _ordinary(one.estimate, self.outputs.observed))
            weights = self.folds[one.fold].weight * (
                self._period(one)[:, None] == np.arange(PERIODS)
            )
            whole = rows_at(self.folds[one.fold].whole, one.rows)
            sums += summed(add_up, [whole], [one.estimate.mean], [one.estimate.std], [weights])
        totals = sums.sum(1, keepdims=True)
        sizes, counts = _pooled(self.outputs.spec, np.concatenate([totals - sums, totals], 1))
        # A column with few values borrows from its kind, as if from one more value.
        deviation = np.sqrt(self.climatology)
        typical = np.bincount(self.kinds, sizes[-1]) + 1e-300
        typical /= np.bincount(self.kinds, counts[-1] * deviation) + 1e-300
        found = np.pi / 2 * ((sizes + typical[self.kinds] * deviation) / (counts + 1)) ** 2
        found[:, : self.outputs.observed] = 0
        return found

    def _terms(self, one: Experiment, outputs: Outputs) -> Terms:
        assert one.estimate.statistics is not None
        every = self._error_by_period, self._usual[one.fold], self.climatology, self.impact
        error, *others = (array[..., outputs.columns] for array in every)
        scales, own = Scales(error[self._period(one)], *others), outputs.variance(one.estimate)
        return VarianceRegression.terms(
            own, one.estimate.statistics, scales, outputs.spec.constants
        )

    def _sample(
        self, experiments: Sequence[Experiment], outputs: Outputs, truths: Sequence[np.ndarray]
    ) -> Sample:
        """Each fold has its `truths` of the `outputs`' columns."""
        rng, parts = np.random.default_rng(0), []
        totals = np.bincount([e.denied for e in experiments], [len(e.rows) for e in experiments])
        for one in experiments:
            total = totals[int(one.denied)]
            # A row's columns are far from independent, so there must be many rows all the same.
            kept = min(1.0, max(MOST_ERRORS / len(outputs.columns), 1000) / total)
            one = _some_rows(one, np.flatnonzero(rng.random(len(one.rows)) < kept))
            ordinary, failures, ceiling = self._terms(one, outputs)
            terms = np.stack(np.broadcast_arrays(*ordinary.values(), *failures.values()), -1)
            errors = _errors(outputs, truths[one.fold][one.rows], *one.estimate[:2]).ravel()
            shares = np.full(len(errors), self.folds[one.fold].weight / (kept * total))
            by_error = terms.reshape(-1, terms.shape[-1]), ceiling.ravel(), shares
            parts.append((errors, *by_error, np.full(len(errors), one.denied)))
        whole = Sample(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.at(rng.permutation(len(whole.errors))[: 2 * MOST_ERRORS])

    def weights(self, left_out: Collection[str]) -> np.ndarray:
        """They are (uses, terms, kinds), each kind's from an even sample of its columns."""
        spec, by_kind = self.outputs.spec, []
        for kind in range(self.kinds.max() + 1):
            columns = np.flatnonzero((self.kinds == kind) & (self.climatology > 0))
            by_kind.append(columns[:: 1 + len(columns) // MOST_COLUMNS])
        sampled = np.concatenate(by_kind)
        truths = [columns_at(fold.whole, _in_record(spec, sampled)) for fold in self.folds]
        ordinary, failures, _ = self._terms(self.experiments[0], self.outputs.at(slice(1)))
        guess = np.array(
            [FIRST_GUESS[name] * (name not in left_out) for name in ordinary | failures]
        )
        independent = self._rows / spec.recipe.scoring.horizon

        weights = np.tile(guess[:, None], (len(USES), 1, len(by_kind)))
        for kind, columns in enumerate(by_kind):
            own_truths = [truth[:, self.kinds[sampled] == kind] for truth in truths]
            for i, use in enumerate(USES):
                if len(columns) and (own := [e for e in self.experiments if e.estimate.use == use]):
                    sample = self._sample(own, self.outputs.at(columns), own_truths)
                    weights[i, :, kind] = fit_weights(sample, guess, len(ordinary), independent)
        return weights


def fit_calibration(
    model: StochasticModel,
    runs: Runs,
    folds: Sequence[Fold],
    kinds: np.ndarray,
    bounds: np.ndarray | None,
    left_out: Collection[str] = (),
) -> VarianceRegression | None:
    """Calibrate the final `model` of those `runs`, unless its filter diverges on the `folds`.

    An ablation names some terms that are `left_out`.
    """
    experiments, outputs = run_experiments(folds), Outputs.of(model.spec, bounds)
    final = assimilate(model, typical_observations(model.spec, folds[0].whole))
    if not experiments or final.diverged_at is not None:
        return None
    share, held_out = _smoother_share(folds, experiments), folds[0].model.spec
    own_share = np.resize(share, len(held_out.hidden))
    experiments = [e._replace(estimate=e.estimate.with_correction(own_share)) for e in experiments]
    climatology = _climatological_variance(model.spec, runs)
    impact = measure_impact(model, runs, outputs)
    errors = CrossValidation(
        folds, experiments, Outputs.of(held_out, bounds), climatology, impact, kinds
    )
    usual = _usual_variance(final.at(slice(folds[0].lead_in, None)), outputs)
    scales = np.vstack([errors.error, usual, climatology, impact])
    weights = errors.weights(left_out)
    return VarianceRegression(weights, kinds, scales, np.resize(share, model.hidden))
