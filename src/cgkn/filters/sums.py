"""An observation of an earlier time, or of a mean over time, needs sums of the past states.

Let Sₐ = x(t − 1) + … + x(t − a). One that is α steps early, and lasts D steps, measures

    [(1 − α) x(t) + (1 − f) Sₐ + f Sₐ₊₁] / D,    where  a + f = α + D − 1.

For D = 1 that is the linear interpolation between two steps. A filter augments its state by a
slot for each sum that is still needed, so its cost does not grow with the duration.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cgkn.filters.estimate import Belief
from cgkn.observations.operators import Operators
from cgkn.observations.table import Observations


class Slots(NamedTuple):
    """Each slot holds the sum of so many states, its age, until that has reached its life."""

    ages: np.ndarray
    lives: np.ndarray

    @classmethod
    def of(cls, belief: Belief) -> "Slots":
        return cls(*belief.running.get("slots_of_sums", np.zeros((2, 0), int)))

    @property
    def are_spent(self) -> bool:
        return bool((self.ages >= self.lives).all())

    def noted(self, belief: Belief) -> Belief:
        return belief._replace(running={**belief.running, "slots_of_sums": np.array(self)})


def without_slots(belief: Belief, mean: np.ndarray, covariance: np.ndarray) -> Belief:
    running = {name: own for name, own in belief.running.items() if not name.endswith("_sums")}
    return Belief(mean, covariance, running)


def padded(mean: np.ndarray, covariance: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Add empty slots, up to that `size` of the state."""
    if (more := size - len(mean)) == 0:
        return mean, covariance
    return np.pad(mean, (0, more)), np.pad(covariance, (0, more))


def _allocated(before: Slots, lives: np.ndarray) -> tuple[np.ndarray, Slots]:
    """Give the age in each row of each slot (T, slots), and the slots after the last row."""
    ages, own = before.ages.tolist(), before.lives.tolist()
    rows = []
    for life in lives.tolist():
        ages = [age + 1 if age < limit else 0 for age, limit in zip(ages, own, strict=True)]
        own = [limit if age else 0 for age, limit in zip(ages, own, strict=True)]
        if life:
            free = [*ages, 0].index(0)
            ages[free : free + 1], own[free : free + 1] = [1], [life]
        rows.append(ages)
    table = np.array([row + [0] * (len(ages) - len(row)) for row in rows], int)
    return table.reshape(len(rows), len(ages)), Slots(np.array(ages, int), np.array(own, int))


class Sums:
    """It follows the `count` slots that some observations need, after those of a belief.

    The model's state is numbered 0, and the slots from 1 on.
    """

    def __init__(self, observations: Observations, belief: Belief) -> None:
        self.observations, self.after = observations.with_lives(), Slots.of(belief)
        lives = np.broadcast_to(self.observations.lives, observations.length)
        if lives.any() or len(self.after.ages):
            self.ages, self.after = _allocated(self.after, lives)
            self.slots, self.shares = self._terms()
        self.count = len(self.after.ages)

    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each observation's three slots, and their weights."""
        own = self.observations
        whole, part = np.divmod(np.broadcast_to(own.reach, len(own.values)), 1)
        slots, shares = np.zeros((len(whole), 3), int), np.zeros((len(whole), 3))
        for term, (age, share) in enumerate([(whole, 1 - part), (whole + 1, part)], 1):
            matches = (self.ages[own.steps] == age[:, None]) & (age[:, None] > 0)
            slots[:, term] = 1 + matches.argmax(1)
            shares[:, term] = matches.any(1) * share / own.durations
        # The present state also stands in for any from before the record.
        shares[:, 0] = 1 - (shares[:, 1:] * self.ages[own.steps[:, None], slots[:, 1:] - 1]).sum(1)
        return slots, shares

    def noted(self, belief: Belief) -> Belief:
        return self.after.noted(belief) if self.count else belief

    def transition(self, row: int) -> np.ndarray:
        """Give the matrix that makes the sums of that row from the state and sums before it."""
        found = np.diag(np.append(0.0, self.ages[row] > 1))
        found[1:, 0] = self.ages[row] > 0
        return found

    def _coefficients(self, chosen: slice | np.ndarray) -> np.ndarray:
        each = np.eye(1 + self.count)[self.slots[chosen]]
        return np.asarray(np.einsum("nt,nts->ns", self.shares[chosen], each))

    def widened(self, h: np.ndarray, chosen: slice | np.ndarray) -> np.ndarray:
        """Turn the `chosen` observations' rows `h` (·, state) into those of the state and sums."""
        if not self.count:
            return h
        wide = self._coefficients(chosen)[:, :, None] * h[:, None]
        return wide.reshape(len(h), (1 + self.count) * h.shape[1])

    def stencils(
        self, columns: np.ndarray, weights: np.ndarray, size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the same for the stencils of all the observations, in a state of that `size`."""
        if self.count:
            shape = len(columns), 3 * columns.shape[1]
            columns = (size * self.slots[:, :, None] + columns[:, None]).reshape(shape)
            weights = (self.shares[:, :, None] * weights[:, None]).reshape(shape)
        return np.ascontiguousarray(columns, np.int64), np.ascontiguousarray(weights)

    def _along(self, series: np.ndarray, before: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Give each row's observations, and its entry of a `series` (T, …) above that's sums."""
        held, starts = np.zeros((1 + self.count, *series.shape[1:])), self.observations.starts()
        held[: len(before)] = before
        for row, present in enumerate(series):
            held = np.tensordot(self.transition(row), held, 1)
            held[0] = present
            yield slice(*starts[row : row + 2]), held

    def means(self, series: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a known `series` (T, ·) over the time of each observation. Also give its last row
        above its sums, from which the next call goes on as from those `before`."""
        if not self.count:
            return series[self.observations.steps], before
        found, held = np.empty((len(self.slots), series.shape[1])), before
        for own, held in self._along(series, before):
            found[own] = self._coefficients(own) @ held
        return found, held

    def measured(self, paths: np.ndarray, operators: Operators) -> np.ndarray:
        """Give what each observation would measure of whole `paths` (T, columns, members)."""
        if not self.count:
            around = paths[self.observations.steps[:, None], operators.columns]
            return np.asarray(np.einsum("nc,ncm->nm", operators.weights, around))
        columns, weights = self.stencils(*operators[:2], paths.shape[1])
        found = np.empty((len(columns), paths.shape[2]))
        for own, held in self._along(paths, paths[:0]):
            found[own] = np.einsum("nc,ncm->nm", weights[own], np.concatenate(held)[columns[own]])
        return found


def with_every_slot(observations: Observations, belief: Belief) -> tuple[Observations, Belief]:
    """Give the belief all the slots that the record will need, so that its pieces are alike."""
    sums, slots = Sums(observations, belief), Slots.of(belief)
    if not (more := sums.count - len(slots.ages)):
        return sums.observations, belief
    return sums.observations, Slots(*(np.pad(own, (0, more)) for own in slots)).noted(belief)
