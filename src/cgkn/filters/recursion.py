"""The conditional Gaussian recursion gives the law of z = [x, v] along a record, piece by piece.

`signals` (T, given) are the scaled observations, with NaN in their gaps, and then the inputs.
A state is a `Gaussian` of the whole of z, whose covariance is stored as `model.blocks` says.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn._kernels.bridge import Drift
from cgkn.filters.backward import BackwardPass, Linearised
from cgkn.filters.held import held_filter
from cgkn.filters.joint import Transition
from cgkn.filters.linearisation import Linearisation
from cgkn.filters.run import run_filter
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.steps import Gaussian

CHUNK_BYTES = 2**23
KEPT_BYTES = 2**28
MIN_CHUNK_ROWS = 4
# A shorter stretch between two gaps is not worth leaving the compiled bridge for.
LONG_STRETCH = 100


class Chunk(NamedTuple):
    """The posterior at `rows` has means (rows, k) and, unless they were not wanted, covariances.

    If the filter holds its covariance, there are only those of the rows in which it was `renewed`.
    """

    rows: slice
    mean: Tensor
    covariance: Tensor | None
    renewed: np.ndarray | None = None

    def at(self, offsets: int | slice | Tensor) -> Gaussian:
        assert self.covariance is not None
        assert self.renewed is None
        return Gaussian(self.mean[offsets], self.covariance[offsets])


class Piece(NamedTuple):
    """Some `rows` lie between the states `before` and `after`. In `exact` ones, x is known.

    The first row of a record has no state before it.
    """

    rows: slice
    before: Gaussian | None
    exact: bool
    after: Gaussian
    chunk: Chunk | None


def keeping(pieces: Iterable[Piece], kept: list[Piece]) -> Iterator[Piece]:
    """Pass the pieces on, and add each to `kept`: with its chunk while memory allows."""
    room = KEPT_BYTES
    for piece in pieces:
        assert piece.chunk is not None
        room -= sum(part.nbytes for part in piece.chunk[1:3] if part is not None)
        whole = room >= 0 and piece.chunk.covariance is not None
        kept.append(piece if whole else piece._replace(chunk=None))
        yield piece


class Recursion:
    def __init__(self, model: ConditionalGaussianModel) -> None:
        self.model = model

    @cached_property
    def _joint(self) -> Linearisation:
        return Linearisation(self.model)

    @cached_property
    def compiled_drift(self) -> Drift | None:
        return self.model.compiled_drift() if self.model.scheme == "discrete" else None

    @torch.no_grad()
    def forward(
        self,
        signals: np.ndarray,
        state: Gaussian | None = None,
        covariances: bool = True,
        every: int = 1,
        done: int = 0,
    ) -> Iterator[Piece]:
        """Give the law of z[t] given the signals up to t, from a `state` after `done` rows.

        Where nothing is missing, the covariance is stepped only in `every` so many rows.
        """
        at = 0
        if state is None and len(signals):
            state, at = self._first_state(signals[0]), 1
            first = Chunk(slice(0, 1), state.mean[None], state.covariance[None])
            yield Piece(first.rows, None, False, state, first)
        gaps = np.append(np.flatnonzero(np.isnan(signals).any(1)), len(signals))
        while state is not None and at < len(signals):
            rows, exact = self._next_rows(state, at, gaps[gaps.searchsorted(at) :], every)
            renewed = (done - 1 + np.arange(rows.start, rows.stop)) % every == 0
            means, kept, after = self._through(
                state, signals[rows], exact, covariances, every, renewed
            )
            chunk = Chunk(rows, means, kept, renewed if every > 1 else None)
            yield Piece(rows, state, exact, after, chunk)
            state, at = after, rows.stop

    @torch.no_grad()
    def smoothed(self, pieces: Sequence[Piece], signals: np.ndarray) -> Iterator[Chunk]:
        """Give the law of z[t] given all the signals, from the last row to the first."""
        if self.model.scheme == "euler":
            yield from self._smoothed_densely(pieces, signals)
            return
        model, last, m = self.model, pieces[-1].after, self.model.observed
        yield Chunk(slice(len(signals) - 1, len(signals)), last.mean[None], last.covariance[None])
        forms = {False: self._joint, True: Linearisation(model, exact=True)}
        adjoint = [np.zeros_like(array) for array in self._joint.arrays(last)]
        for piece, filtered, inputs in self._backwards(pieces, signals):
            joint, arrays = forms[piece.exact], forms[piece.exact].arrays(filtered)
            adjoint = self._resized(adjoint, joint.q)
            smoother = joint.filter_from(Gaussian(filtered.mean[0], filtered.covariance[0]))
            steps = joint.transitions(filtered, inputs), signals[piece.rows, :m]
            smoother.smooth(*arrays, *steps, adjoint)
            mean, covariance = joint.states(*arrays, filtered.mean)
            covariance = model.blocks.latent_part(covariance) if piece.exact else covariance
            yield Chunk(slice(piece.rows.start - 1, piece.rows.stop - 1), mean, covariance)

    def _smoothed_densely(self, pieces: Sequence[Piece], signals: np.ndarray) -> Iterator[Chunk]:
        """The Euler scheme filters only approximately, which the adjoint form cannot allow for."""
        backward, device = BackwardPass(), self.model.centre.device
        for piece in self.linearised(pieces, signals):
            means, covariances = backward.smooth(piece, piece.gains())
            mean, P = (torch.tensor(array, device=device) for array in (means, covariances))
            yield Chunk(piece.rows, mean, P[:, None])

    @torch.no_grad()
    def linearised(self, pieces: Sequence[Piece], signals: np.ndarray) -> Iterator[Linearised]:
        """Give the steps as a dense linear model of z by site, from the last row to the first."""
        joint = self._joint
        mean, covariance = joint.arrays(pieces[-1].after)
        yield Linearised.last(len(signals), mean.ravel(), joint.dense(covariance))
        for piece, filtered, inputs in self._backwards(pieces, signals):
            means, covariances = joint.arrays(filtered)
            jacobians, predicted, priors = joint.predictions(filtered, inputs)
            yield Linearised(
                slice(piece.rows.start - 1, piece.rows.stop - 1),
                means.reshape(len(means), -1),
                joint.dense(covariances),
                joint.dense(jacobians),
                predicted.reshape(len(means), -1),
                joint.dense(priors),
            )

    def _backwards(
        self, pieces: Sequence[Piece], signals: np.ndarray
    ) -> Iterator[tuple[Piece, Gaussian, Tensor]]:
        """Give each piece, the last first, with the state before each of its rows and its inputs.

        One whose chunk was not kept is filtered again, so memory does not grow with the record.
        """
        model = self.model
        for piece in reversed(pieces):
            if (before := piece.before) is None:
                continue
            if piece.chunk is None:
                own = signals[piece.rows]
                means, P, _ = self._through(before, own, piece.exact, True, 1, np.ones(len(own)))
            else:
                means, P = piece.chunk.mean, piece.chunk.covariance
            assert P is not None
            first = model.blocks.resized(before.covariance, P.shape[-2]).to(P)
            states = torch.cat([before.mean[None], means[:-1]]), torch.cat([first[None], P[:-1]])
            yield piece, Gaussian(*states), means[:, model.observed : model.given]

    def _resized(self, adjoint: list[np.ndarray], q: int) -> list[np.ndarray]:
        """The size changes only where x is exact, and there only the part for v matters."""
        (vector, band), blocks = adjoint, self.model.blocks
        if vector.shape[-1] == q:
            return adjoint
        band = blocks.resized(blocks.latent_part(torch.as_tensor(band)), q).numpy()
        return [np.pad(vector[:, -blocks.latent :], [(0, 0), (q - blocks.latent, 0)]), band]

    def _first_state(self, signal: np.ndarray) -> Gaussian:
        """A missing observation starts at its climatology, and the memory at rest."""
        model, blocks, climatology = self.model, self.model.blocks, self.model.climatology
        centre, spread = (moment[: model.given].cpu().numpy() for moment in climatology.of_state())
        missing = np.isnan(signal)
        mean, variance = np.zeros((2, model.known + model.latent))
        mean[: model.known] = model.memory.at_rest(np.where(missing, centre, signal))
        variance[: model.given] = missing * spread / climatology.inflation.item()
        variance[model.known :] = model.recipe.filter.initial_variance
        z, variances = torch.tensor(np.stack([mean, variance]), device=model.centre.device)
        return Gaussian(z, blocks.diagonal(blocks.by_site(variances)))

    def _is_exact(self, state: Gaussian) -> bool:
        """Say whether x is known. A state that has diverged needs no more care either."""
        blocks = self.model.blocks
        return not (blocks.variances(state.covariance)[:, : -blocks.latent] > 0).any()

    def _next_rows(
        self, state: Gaussian, at: int, gaps: np.ndarray, every: int
    ) -> tuple[slice, bool]:
        """`gaps` are the rows from `at` on that lack an observation, and then the record's end."""
        model, blocks = self.model, self.model.blocks

        def fitting(q: int) -> int:
            numbers = blocks.sites * (2 * blocks.radius + 1) * q * q
            return max(MIN_CHUNK_ROWS, CHUNK_BYTES // (model.inference_dtype.itemsize * numbers))

        if self._is_exact(state) and (gaps[0] - at >= LONG_STRETCH or len(gaps) == 1):
            q = blocks.latent + model.observed // blocks.sites
            return slice(at, min(gaps[0], at + fitting(q) * every)), True
        most = fitting(self._joint.q)
        near = np.append(at, gaps[: most + 1])
        long_after = near[:-1][np.diff(near) > 2 * LONG_STRETCH]
        stop = long_after[0] + LONG_STRETCH if len(long_after) else near[-1]
        return slice(at, min(stop, at + most)), False

    def _through(
        self,
        state: Gaussian,
        signals: np.ndarray,
        exact: bool,
        covariances: bool,
        every: int,
        renewed: np.ndarray,
    ) -> tuple[Tensor, Tensor | None, Gaussian]:
        """Give the means and any covariances of one piece, and its last state."""
        if exact:
            return self._complete(state, signals, covariances, every, renewed)
        if self.compiled_drift is None:
            return self._with_gaps(state, signals, every, renewed)
        m, dt = self.model.observed, self.model.recipe.dynamics.dt
        bridged = self._joint.filter_from(state).bridge(
            signals[:, :m], signals[:, m:], self.compiled_drift, dt
        )
        means, kept = (torch.as_tensor(array).to(state.mean) for array in bridged)
        return means, kept, Gaussian(means[-1].clone(), kept[-1].clone())

    def _complete(
        self,
        state: Gaussian,
        signals: np.ndarray,
        covariances: bool,
        every: int,
        renewed: np.ndarray,
    ) -> tuple[Tensor, Tensor | None, Gaussian]:
        """This is the paper's filter, from a known x, over rows without gaps."""
        model, banded = self.model, self.model.scheme == "banded"
        known, v = state.mean.tensor_split([model.known])
        x = torch.tensor(model.memory.along(known.cpu().numpy(), signals)).to(v)
        dtype = model.inference_dtype
        P = model.blocks.latent_part(state.covariance).to(dtype)
        start = Gaussian(v.to(dtype), P if banded else P[0])
        if every > 1:
            system = model.compiled_eta(), model.noise(), model.recipe.dynamics.dt
            run = held_filter(x, *system, start, every, renewed, covariances)
        else:
            run = run_filter(model.steps(x, dtype), start, model.scheme, covariances)
        means = torch.cat([x[1:], run.means], -1)
        kept = run.covariances if banded or run.covariances is None else run.covariances[:, None]
        return means, kept, Gaussian(means[-1].clone(), run.final.covariance.reshape(P.shape))

    def _with_gaps(
        self, state: Gaussian, signals: np.ndarray, every: int, renewed: np.ndarray
    ) -> tuple[Tensor, Tensor, Gaussian]:
        """Filter all of z over any rows. Those that it bridges become `renewed` too."""
        blocks, q, parts, at = self.model.blocks, self._joint.q, [], 0
        while at < len(signals):
            complete = int(np.append(np.isnan(signals[at:]).any(1), True).argmax())
            if complete and self._is_exact(state):
                rows = slice(at, at + complete)
                mean, P, state = self._complete(state, signals[rows], True, every, renewed[rows])
                assert P is not None
            else:
                state = self._bridge_one_row(state, signals[at])
                mean, P = state.mean[None], state.covariance[None]
                renewed[at] = True
            parts.append((mean, blocks.resized(P, q)))
            at += len(mean)
        means, kept = (torch.cat(series) for series in zip(*parts, strict=True))
        return means, kept, state._replace(covariance=blocks.resized(state.covariance, q))

    def _bridge_one_row(self, state: Gaussian, signal: np.ndarray) -> Gaussian:
        joint = self._joint
        u1, inputs = np.split(signal, [self.model.observed])
        one = Gaussian(state.mean[None], state.covariance[None])
        F, predicted = joint.transitions(one, torch.tensor(inputs).to(state.mean))
        moving = joint.filter_from(state)
        moving.predict(Transition(F[0], predicted[0]))
        moving.observe(u1)
        return joint.states(moving.mean, moving.covariance, state.mean)
