"""The filter's posterior of z = [x, v] along a record of any length, a chunk at a time.

`signals` (T, given) are the scaled observations, with NaN in their gaps, and then the inputs.
A state is a `Gaussian` of the whole of z, whose covariance is stored as `model.blocks` says.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.held import held_filter
from cgkn.filters.joint import Transition
from cgkn.filters.run import run_filter
from cgkn.filters.steps import Gaussian
from cgkn.inference.linearisation import Linearisation
from cgkn.kernels.bridge import Drift
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.parts.memory import carried_forward

CHUNK_BYTES = 2**23
KEPT_BYTES = 2**28
MIN_CHUNK_ROWS = 4
# A shorter stretch between two gaps is not worth leaving the compiled bridge for.
LONG_STRETCH = 100


class Chunk(NamedTuple):
    """The posterior at `rows`: means (rows, k) and, unless they were not wanted, covariances.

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
    """How to filter some rows again: from the state `before` them, and whether they are `exact`.

    While memory allows, their `chunk` is kept, so that there is no need.
    """

    rows: slice
    before: Gaussian
    exact: bool
    chunk: Chunk | None = None


class Filter:
    """Carries its `state`, and its count of `rows`, from one call of `chunks` to the next.

    Where nothing is missing, it steps its covariance only in `every` so many rows.
    """

    def __init__(self, model: ConditionalGaussianModel, every: int = 1) -> None:
        self.model, self.every = model, every
        self.state: Gaussian | None = None
        self.rows = 0
        self.pieces: list[Piece] | None = None

    @cached_property
    def _joint(self) -> Linearisation:
        return Linearisation(self.model)

    @cached_property
    def _drift(self) -> Drift | None:
        return self.model.compiled_drift() if self.model.scheme == "discrete" else None

    def with_inputs_held(self, signals: np.ndarray) -> np.ndarray:
        """A missing input keeps its last value."""
        m, given = self.model.observed, self.model.given
        if not np.isnan(signals[:, m:]).any():
            return signals
        before = 0.0 if self.state is None else self.state.mean[m:given].cpu().numpy()
        return np.hstack([signals[:, :m], carried_forward(signals[:, m:], before)])

    @torch.no_grad()
    def chunks(self, signals: np.ndarray, covariances: bool = True) -> Iterator[Chunk]:
        """The law of z[t] given the signals up to t. If `pieces` is a list, each is added to it."""
        signals, at = self.with_inputs_held(signals), 0
        if not len(signals):
            return
        if self.state is None:
            self.state, at = self._first_state(signals[0]), 1
            self.rows = 1
            yield Chunk(slice(0, 1), self.state.mean[None], self.state.covariance[None])
        gaps = np.append(np.flatnonzero(np.isnan(signals).any(1)), len(signals))
        room = KEPT_BYTES
        while at < len(signals):
            piece = self._next_piece(self.state, at, gaps[gaps.searchsorted(at) :])
            chunk, self.state = self.advance(piece, signals, covariances)
            if self.pieces is not None:
                room -= sum(part.nbytes for part in chunk[1:3] if part is not None)
                kept = covariances and room >= 0
                self.pieces.append(piece._replace(chunk=chunk) if kept else piece)
            self.rows += piece.rows.stop - at
            at = piece.rows.stop
            yield chunk

    def advance(
        self, piece: Piece, signals: np.ndarray, covariances: bool
    ) -> tuple[Chunk, Gaussian]:
        """Filter one piece of the signals. Also return the last state."""
        own = signals[piece.rows]
        renewed = (self.rows - 1 + np.arange(len(own))) % self.every == 0
        if piece.exact:
            means, kept, last = self._complete(piece.before, own, renewed, covariances)
        else:
            means, kept, last = self._with_gaps(piece.before, own, renewed)
        return Chunk(piece.rows, means, kept, renewed if self.every > 1 else None), last

    def _first_state(self, signal: np.ndarray) -> Gaussian:
        """A missing observation starts at its climate, and the memory at rest."""
        model, blocks = self.model, self.model.blocks
        centre, climate = (
            moment[: model.given].cpu().numpy() for moment in model.climate.of_state()
        )
        missing = np.isnan(signal)
        mean, variance = np.zeros((2, model.known + model.latent))
        mean[: model.known] = model.memory.at_rest(np.where(missing, centre, signal))
        variance[: model.given] = missing * climate / model.climate.noise_gain.item()
        variance[model.known :] = model.recipe.initial_variance
        z, variances = torch.tensor(np.stack([mean, variance]), device=model.centre.device)
        return Gaussian(z, blocks.diagonal(blocks.by_site(variances)))

    def _is_exact(self, state: Gaussian) -> bool:
        """Whether x is known. A state that has diverged needs no more care either."""
        blocks = self.model.blocks
        return not (blocks.variances(state.covariance)[:, : -blocks.latent] > 0).any()

    def _next_piece(self, state: Gaussian, at: int, gaps: np.ndarray) -> Piece:
        """`gaps` are the rows from `at` on that lack an observation, and then the record's end."""
        blocks = self.model.blocks

        def fitting(q: int) -> int:
            row_bytes = (
                self.model.inference_dtype.itemsize * blocks.sites * (2 * blocks.reach + 1) * q * q
            )
            return max(MIN_CHUNK_ROWS, CHUNK_BYTES // row_bytes)

        if self._is_exact(state) and (gaps[0] - at >= LONG_STRETCH or len(gaps) == 1):
            q = blocks.latent + self.model.observed // blocks.sites
            return Piece(slice(at, min(gaps[0], at + fitting(q) * self.every)), state, True)
        most = fitting(self._joint.q)
        near = np.append(at, gaps[: most + 1])
        long_after = near[:-1][np.diff(near) > 2 * LONG_STRETCH]
        stop = long_after[0] + LONG_STRETCH if len(long_after) else near[-1]
        return Piece(slice(at, min(stop, at + most)), state, False)

    def _complete(
        self, state: Gaussian, signals: np.ndarray, renewed: np.ndarray, covariances: bool
    ) -> tuple[Tensor, Tensor | None, Gaussian]:
        """The conditional Gaussian filter, from a known x, over rows without gaps."""
        model, banded = self.model, self.model.scheme == "banded"
        known, v = state.mean.tensor_split([model.known])
        x = torch.tensor(model.memory.along(known.cpu().numpy(), signals)).to(v)
        dtype = model.inference_dtype
        P = model.blocks.latent_part(state.covariance).to(dtype)
        start = Gaussian(v.to(dtype), P if banded else P[0])
        if self.every > 1:
            system = model.compiled_eta(), model.noise(), model.recipe.dt
            run = held_filter(x, *system, start, self.every, renewed, covariances)
        else:
            run = run_filter(model.steps(x, dtype), start, model.scheme, covariances)
        means = torch.cat([x[1:], run.means], -1)
        kept = run.covariances if banded or run.covariances is None else run.covariances[:, None]
        return means, kept, Gaussian(means[-1].clone(), run.final.covariance.reshape(P.shape))

    def _with_gaps(
        self, state: Gaussian, signals: np.ndarray, renewed: np.ndarray
    ) -> tuple[Tensor, Tensor, Gaussian]:
        """The same for all of z, over any rows. Those that it bridges become `renewed` too."""
        model, joint, m = self.model, self._joint, self.model.observed
        if self._drift is not None:
            given = signals[:, :m], signals[:, m:]
            arrays = joint.filter_from(state).bridge(*given, self._drift, model.recipe.dt)
            means, kept = (torch.as_tensor(array).to(state.mean) for array in arrays)
            return means, kept, Gaussian(means[-1].clone(), kept[-1].clone())

        parts, at = [], 0
        while at < len(signals):
            complete = int(np.append(np.isnan(signals[at:]).any(1), True).argmax())
            if complete and self._is_exact(state):
                rows = slice(at, at + complete)
                mean, P, state = self._complete(state, signals[rows], renewed[rows], True)
                assert P is not None
            else:
                state = self._bridge_one_row(state, signals[at])
                mean, P = state.mean[None], state.covariance[None]
                renewed[at] = True
            parts.append((mean, model.blocks.resized(P, joint.q)))
            at += len(mean)
        means, kept = (torch.cat(series) for series in zip(*parts, strict=True))
        return (
            means,
            kept,
            state._replace(covariance=model.blocks.resized(state.covariance, joint.q)),
        )

    def _bridge_one_row(self, state: Gaussian, signal: np.ndarray) -> Gaussian:
        joint = self._joint
        u1, inputs = np.split(signal, [self.model.observed])
        one = Gaussian(state.mean[None], state.covariance[None])
        F, predicted = joint.transitions(one, torch.tensor(inputs).to(state.mean))
        moving = joint.filter_from(state)
        moving.predict(Transition(F[0], predicted[0]))
        moving.observe(u1)
        return joint.states(moving.mean, moving.covariance, state.mean)
