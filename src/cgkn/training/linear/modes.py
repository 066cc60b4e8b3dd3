"""The patterns of many hidden columns are found in a few passes over their rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from cgkn.blocks import Runs, summed
from cgkn.errors import CGKNError
from cgkn.models.parts.basis import Basis
from cgkn.training.linear.cells import Cells, Survey

# Modes are added until they leave out no more than this share of the variance.
UNEXPLAINED = 1e-6
EXTRA_DIRECTIONS, PASSES, PASSES_WITH_GAPS = 12, 3, 7
# A direction with less than this share of the leading one's variance is only rounding.
ROUNDING = 1e-13
LEAST_DAMPING = 1e-9


def modes_needed(singular_values: np.ndarray, unexplained: float) -> int:
    """This many leave out no more than that share of the variance."""
    left_out = np.cumsum(singular_values[::-1] ** 2)[::-1] / (singular_values**2).sum()
    return int((left_out > unexplained).sum())


def damping_of(variances: np.ndarray, noise: float) -> np.ndarray:
    """Give it for modes of those `variances`, if they leave that `noise` out of a weighted cell."""
    return np.maximum(noise / variances, LEAST_DAMPING)


def _random_directions(blank: Basis, runs: Runs, count: int) -> np.ndarray:
    """They are (count, cells), orthonormal, and made of random sums of the rows."""
    weights = np.random.default_rng(0).standard_normal((sum(map(len, runs)), count))
    by_run = np.split(weights, np.cumsum([*map(len, runs)])[:-1])
    (sums,) = summed(lambda block, own: (own.T @ blank.completed(block),), runs, by_run)
    return np.linalg.qr(sums.T)[0].T


def _products(basis: Basis, directions: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give Q Aᵀ A, the sum of A and that of A², for completed anomalies A and directions Q."""
    anomalies = basis.completed(block)
    series = anomalies @ directions.T
    return series.T @ anomalies, anomalies.sum(0), np.vdot(anomalies, anomalies)


def _components(directions: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances and the patterns of a covariance C, from directions Q and their image Q C.

    They are those of Nyström's approximation, C ≈ (Q C)ᵀ (Q C Qᵀ)⁻¹ Q C.
    """
    sizes, axes = np.linalg.eigh(image @ directions.T)
    real = sizes > ROUNDING * sizes[-1]
    root = (axes[:, real] / np.sqrt(sizes[real])).T @ image
    patterns, deviations, _ = np.linalg.svd(root.T, full_matrices=False)
    return deviations**2, np.ascontiguousarray(patterns.T)


def fit_basis(cells: Cells, most: int, unexplained: float = UNEXPLAINED) -> Basis:
    """Find at most `most` principal components of the standardised and weighted cells.

    They come from subspace iteration, so the data are never in memory whole. Each pass completes
    any gaps by the patterns of the pass before.
    """
    basis, runs = cells.blank, cells.for_training(cells.runs)
    survey = Survey.of(runs) if cells.held_out else cells.survey
    if not survey.squares.any():
        raise CGKNError("The hidden values vary only in the validation rows. Lower validation.")
    varies = basis.scale > 0
    directions = _random_directions(
        basis, runs, min(most + EXTRA_DIRECTIONS, survey.rows, cells.count)
    )
    for _ in range(PASSES_WITH_GAPS if survey.missing_in_used_rows else PASSES):
        sums = summed(partial(_products, basis, directions), runs)
        # A cell's mean over only the rows in which it is present is a little off.
        image, shift, square = (one / survey.used_rows for one in sums)
        variances, directions = _components(directions, image - np.outer(directions @ shift, shift))
        modes = min(most, modes_needed(np.sqrt(variances), unexplained))
        noise = (square - shift @ shift - variances[:modes].sum()) / max(1, varies.sum() - modes)
        basis = replace(
            basis,
            centre=basis.centre + shift * basis.scale / basis.weight,
            patterns=directions[:modes] * varies,
            damping=damping_of(variances[:modes], noise),
        )
    # The modes then have a mean square of about one, like standardised variables.
    return replace(basis, weight=basis.weight * modes**0.5)


def left_out_variance(basis: Basis, runs: Runs, modes: Runs) -> np.ndarray:
    """Give the variance of each standardised cell that its `modes` (T, ·) leave out."""

    def squares(block: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors = basis.mean(own)
        errors -= block
        missing = np.isnan(errors)
        errors[missing] = 0
        return np.einsum("tc,tc->c", errors, errors), len(errors) - missing.sum(0)

    sums, counts = summed(squares, runs, modes)
    return sums / counts.clip(min=1) / np.where(basis.scale, basis.scale, 1) ** 2
