"""The one ridge solver, and regressions whose penalties are chosen on held-out stretches."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from cgkn.models.parts.memory import carried_forward
from cgkn.models.ridge import BLOCK_ROWS, LaggedRidge, with_lags

FOLDS = 5
COLLINEAR = 1e-12
# Penalties whose held-out errors differ by less than this share get about equal weight.
INDIFFERENCE = 0.02
LAGS, PENALTIES = (0, 1, 2, 4, 8, 16, 32, 64), (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
MOST_FEATURES, MOST_ROWS = 600, 100_000
# A penalty that takes a column out.
LEFT_OUT = 1e30
CYCLE_PENALTIES = (1e-6, 1e-2, LEFT_OUT)


def solve_ridge(gram: np.ndarray, cross: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Give (XᵀX + diag(penalties))⁻¹ XᵀY (..., d, o), for many problems or penalties (..., d).

    Each column gets a slight penalty in proportion to its size, so that collinear ones do no harm.
    """
    diagonals = penalties + COLLINEAR * np.diagonal(gram, 0, -2, -1) + 1e-30
    matrices = gram + diagonals[..., None] * np.eye(gram.shape[-1])
    return np.linalg.solve(
        matrices, np.broadcast_to(cross, (*matrices.shape[:-1], cross.shape[-1]))
    )


class Moments(NamedTuple):
    """Each fold has the sums XᵀX (folds, d, d), XᵀY (folds, d, o) and Y² (folds, o).

    They are over the rows that have the targets numbered `outputs`. X's first column is ones.
    """

    outputs: np.ndarray
    gram: np.ndarray
    cross: np.ndarray
    squares: np.ndarray

    def leading(self, columns: int) -> "Moments":
        return self._replace(gram=self.gram[:, :columns, :columns], cross=self.cross[:, :columns])

    def solve(self, folds: Iterable[int], penalties: np.ndarray) -> np.ndarray:
        """The weights (C, d, o) on those folds, for C sets of `penalties` (C, d) on each row."""
        gram = self.gram[[*folds]].sum(0)
        cross = self.cross[[*folds]].sum(0)
        return solve_ridge(gram, cross, gram[0, 0] * penalties)

    def errors(self, fold: int, weights: np.ndarray) -> np.ndarray:
        """The sum of squared errors on one fold: (..., o)."""
        misfit = weights * (self.gram[fold] @ weights - 2 * self.cross[fold])
        return np.maximum(self.squares[fold] + misfit.sum(-2), 1e-12 * self.squares[fold] + 1e-300)


def fold_of(targets: np.ndarray) -> np.ndarray:
    """Each row's fold. Folds are consecutive, and share the rows that have any target equally."""
    labelled = np.cumsum(~np.isnan(targets).all(1))
    return np.maximum(labelled - 1, 0) * FOLDS // max(labelled[-1], 1)


def gather_moments(
    design: Callable[[np.ndarray], np.ndarray], targets: np.ndarray
) -> list[Moments]:
    """One for each group of targets (T, o) that are NaN in the same rows. `design(rows)` is X."""
    folds = fold_of(targets)
    present = ~np.isnan(targets)
    size = design(np.arange(1)).shape[1]
    groups: dict[bytes, list[int]] = {}
    for output, column in enumerate(present.T):
        groups.setdefault(column.tobytes(), []).append(output)
    found = []
    for outputs in groups.values():
        shapes = (size, size), (size, len(outputs)), (len(outputs),)
        gram, cross, squares = (np.zeros((FOLDS, *shape)) for shape in shapes)
        for fold in range(FOLDS):
            rows = np.flatnonzero(present[:, outputs[0]] & (folds == fold))
            for first in range(0, len(rows), BLOCK_ROWS):
                block = rows[first : first + BLOCK_ROWS]
                X, Y = design(block), targets[block][:, outputs]
                gram[fold] += X.T @ X
                cross[fold] += X.T @ Y
                squares[fold] += (Y**2).sum(0)
        found.append(Moments(np.array(outputs), gram, cross, squares))
    return found


def _memory_penalties(levels: np.ndarray) -> np.ndarray:
    """The candidates (C, 1 + columns): one penalty on the present, and more on older levels."""
    on_present, on_memory = (1e-6, 1e-3, 1e-2, 0.1, 1), (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1, 1e3)
    candidates = [
        [0, *np.where(levels == 0, present, memory * growth ** (levels - 1.0))]
        for present, memory, growth in product(on_present, on_memory, (1, 3))
        if memory >= present
    ]
    return np.unique(candidates, axis=0)


class MemoryRegression:
    """targets (T, o) ≈ [1, x] @ `weights`, for x (T, ·) whose columns have those memory `levels`.

    Each target averages the candidate penalties, by how well they do in cross-validation.
    `held_out` (folds, 1 + ·, o) are the weights that leave out each fold.
    """

    def __init__(self, x: np.ndarray, targets: np.ndarray, levels: np.ndarray) -> None:
        self._penalties = _memory_penalties(levels)
        self.moments = gather_moments(lambda rows: with_lags(x, rows, 0), targets)
        self._shares = np.empty((len(self._penalties), 1, targets.shape[1]))
        self.held_out = np.empty((FOLDS, 1 + x.shape[1], targets.shape[1]))
        for group in self.moments:
            trials = [group.solve({*range(FOLDS)} - {f}, self._penalties) for f in range(FOLDS)]
            errors = np.sum([group.errors(*pair) for pair in enumerate(trials)], 0)
            shares = np.exp((1 - errors / errors.min(0)) / INDIFFERENCE)
            self._shares[..., group.outputs] = shares = (shares / shares.sum(0))[:, None]
            self.held_out[..., group.outputs] = (shares * np.array(trials)).sum(1)
        self.weights = self._solve(self.moments)

    def refit(self, x: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The weights for other rows and targets, with the same penalties."""
        return self._solve(gather_moments(lambda rows: with_lags(x, rows, 0), targets))

    def _solve(self, moments: list[Moments]) -> np.ndarray:
        weights = np.empty(self.held_out.shape[1:])
        for group in moments:
            each = group.solve(range(FOLDS), self._penalties)
            weights[:, group.outputs] = (self._shares[..., group.outputs] * each).sum(0)
        return weights


def errors_by_depth(x: np.ndarray, targets: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The cross-validated RMS error of `MemoryRegression`, with the levels up to 0, 1, 2, …"""
    squares = np.zeros(levels.max() + 1)
    for group in gather_moments(lambda rows: with_lags(x, rows, 0), targets):
        for depth in range(len(squares)):
            shallow = levels[levels <= depth]
            penalties = _memory_penalties(levels[levels <= depth])
            part = group.leading(1 + len(shallow))
            folds = {*range(FOLDS)}
            errors = sum(part.errors(f, part.solve(folds - {f}, penalties)) for f in folds)
            squares[depth] += np.min(errors, 0).sum() / group.gram[:, 0, 0].sum()
    return np.sqrt(squares)


def cross_validated_error(x: np.ndarray, targets: np.ndarray) -> float:
    """Give the error for one penalty on all of x."""
    return float(errors_by_depth(x, targets, np.zeros(x.shape[1], int))[0])


def fit_lagged_ridge(
    runs: Sequence[np.ndarray], given: int, pooled: bool = False, clock: int = 0
) -> LaggedRidge:
    """Choose the lags and the penalty on the last fifth of the rows, then fit on all of them.

    They minimise the NRMSE or, if the hidden variables are `pooled` modes, their joint error.
    The last `clock` of the given columns are cycles. They keep their scale, and have their own
    penalty. They get no lags, which would only repeat them: large weights on those would cancel
    everywhere but in a run's first rows.
    """
    centre, scale = (
        f(np.vstack([run[:, :given] for run in runs]), 0) for f in (np.nanmean, np.nanstd)
    )
    scale[scale < 1e-12 * np.abs(centre) + 1e-300] = 1
    cycles = np.arange(given) >= given - clock
    centre[cycles], scale[cycles] = 0, 1
    lags = [count for count in LAGS if not count or (count + 1) * given <= MOST_FEATURES]
    # Each run is led by copies of its first row, so that no lag reaches into another run.
    signals, targets = [], []
    for run in runs:
        held = carried_forward((run[:, :given] - centre) / scale)
        signals.append(np.pad(held, [(lags[-1], 0), (0, 0)], "edge"))
        targets.append(np.pad(run[:, given:], [(lags[-1], 0), (0, 0)], constant_values=np.nan))
    signal = np.vstack(signals)
    target = np.vstack(targets).astype(float)
    target[np.flatnonzero(~np.isnan(target).all(1))[:-MOST_ROWS]] = np.nan
    offset = np.nanmean(target, 0)
    spread = 1.0 if pooled else np.nanstd(target, 0)
    groups = gather_moments(
        lambda rows: with_lags(signal, rows, lags[-1]), (target - offset) / spread
    )

    def penalised(count: int) -> tuple[list[Moments], np.ndarray]:
        size = 1 + (count + 1) * given
        candidates = [
            [0, *np.where(cycles, on_cycles, own), *np.tile(np.where(cycles, LEFT_OUT, own), count)]
            for own, on_cycles in product(PENALTIES, CYCLE_PENALTIES if clock else [0])
        ]
        return [group.leading(size) for group in groups], np.array(candidates)

    def held_out_errors(count: int) -> np.ndarray:
        shortened, penalties = penalised(count)
        last = FOLDS - 1
        squares = np.hstack(
            [
                group.errors(last, group.solve(range(last), penalties))
                / max(1, group.gram[last, 0, 0])
                for group in shortened
            ]
        )
        return (squares if pooled else np.sqrt(squares)).sum(1)

    errors = np.array([held_out_errors(count) for count in lags])
    best_lags, best_penalty = np.unravel_index(errors.argmin(), errors.shape)
    shortened, penalties = penalised(lags[best_lags])
    weights = np.empty((penalties.shape[1], target.shape[1]))
    for group in shortened:
        weights[:, group.outputs] = group.solve(range(FOLDS), penalties[[best_penalty]])[0]
    weights *= spread
    weights[0] += offset
    return LaggedRidge(centre, scale, weights)
