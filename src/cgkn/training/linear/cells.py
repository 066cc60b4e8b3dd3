"""The hidden columns that modes are to stand for: their means, spreads, gaps and weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cgkn.blocks import Runs, fold
from cgkn.errors import CGKNError
from cgkn.models.parts.basis import Basis

# A spread of this share of the mean is only rounding.
ROUNDING = 1e-7


class Survey(NamedTuple):
    """Each cell has the count of its values, their mean, and their `squares` about that.

    The `used_rows` are those with any value.
    """

    rows: int
    used_rows: int
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, runs: Runs) -> "Survey":
        return fold(cls._of_block, cls._with, runs)

    @classmethod
    def _of_block(cls, block: np.ndarray) -> "Survey":
        missing, values = np.isnan(block), block.astype(float)
        values[missing] = 0
        counts = len(block) - missing.sum(0)
        means = values.sum(0) / counts.clip(min=1)
        values -= means
        values[missing] = 0
        squares = np.einsum("tc,tc->c", values, values)
        return cls(len(block), int((~missing.all(1)).sum()), counts, means, squares)

    def _with(self, other: "Survey") -> "Survey":
        """The formula of Chan, Golub and LeVeque (1979) loses no digits to the mean."""
        counts = self.counts + other.counts
        share, apart = other.counts / counts.clip(min=1), other.means - self.means
        squares = self.squares + other.squares + apart**2 * self.counts * share
        rows = self.rows + other.rows, self.used_rows + other.used_rows
        return Survey(*rows, counts, self.means + share * apart, squares)

    def _missing_of(self, rows: int) -> float:
        return 1 - self.counts[self.counts > 0].mean() / rows if self.used_rows else 0.0

    @property
    def missing(self) -> float:
        """The share of gaps, in those cells that have any value."""
        return self._missing_of(self.rows)

    @property
    def missing_in_used_rows(self) -> float:
        return self._missing_of(self.used_rows)


@dataclass(frozen=True)
class Cells:
    """These are runs (T, cells) of some variables side by side, with each one's cells' `areas`.

    No pattern may learn from the last `held_out` rows.
    """

    runs: Runs
    areas: Sequence[np.ndarray]
    held_out: int = 0

    @property
    def rows(self) -> int:
        return sum(map(len, self.runs))

    @property
    def count(self) -> int:
        return sum(map(len, self.areas))

    @property
    def spans(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(np.cumsum([0, *map(len, self.areas)]))]

    def for_training(self, runs: Runs) -> Runs:
        """Cut the held-out rows off any `runs` that lie along these."""
        lengths = np.array([*map(len, self.runs)])
        kept = self.rows - self.held_out - (lengths.cumsum() - lengths)
        return [run[:rows] for run, rows in zip(runs, kept, strict=True) if rows > 0]

    @cached_property
    def survey(self) -> Survey:
        return Survey.of(self.runs)

    @cached_property
    def blank(self) -> Basis:
        """A basis without patterns, whose anomalies have a total variance of 1.

        Every variable has the same share of it, however many cells it has, and within a variable
        each cell's share goes by its area.
        """
        _, _, counts, means, squares = self.survey
        scale = np.sqrt(squares / counts.clip(min=1))
        scale = np.where(scale > ROUNDING * np.abs(means), scale, 0)
        if not scale.any():
            raise CGKNError("Every hidden value is constant or missing, so nothing can be learned.")
        areas = np.concatenate(self.areas)
        totals = np.array([areas[span] @ (scale[span] > 0) for span in self.spans])
        shares = areas / np.where(totals > 0, totals, 1).repeat([*map(len, self.areas)])
        weight = np.sqrt(shares / np.count_nonzero(totals))
        centre = np.where(counts > 0, means, np.nan)
        variables = np.arange(len(self.areas)).repeat([*map(len, self.areas)])
        no_patterns = np.empty((0, self.count))
        return Basis(
            centre, scale, weight, no_patterns, np.zeros(self.count), np.empty(0), variables
        )
