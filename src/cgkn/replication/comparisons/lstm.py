"""An LSTM from observations to hidden variables, after SHRED (Williams, Zahn and Kutz, 2024)."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

from cgkn.models.parts.memory import Memory, carried_forward
from cgkn.models.parts.networks import Shapes
from cgkn.progress import progress_bar
from cgkn.replication.comparisons.interface import Band, Case, Method
from cgkn.scoring.metrics import nrmse
from cgkn.training.descent.optimiser import Optimiser
from cgkn.training.linear.ridge import MemoryRegression

UNITS, LAYERS, DECODER_UNITS = 64, 2, 128
PEAK_RATE, RAMP_STEPS, WEIGHT_DECAY, CLIP = 0.006, 50, 0.3, 1.0
BATCH_ROWS, WARM_UP = 2560, 20
VALIDATION, VALIDATIONS = 0.15, 50
MEMORY = (1, 1, 3)


class _Training(NamedTuple):
    """It takes a `share` of the steps, on windows of so many `rows`."""

    optimiser: str
    share: float
    rows: int


# The first suits a short or noisy record, and the second a long one of a chaotic system.
TRAININGS = _Training("adam", 0.2, 80), _Training("soap", 1, 160)


class _Network(nn.Module):
    def __init__(self, observed: int, hidden: int) -> None:
        super().__init__()
        self.memory = nn.LSTM(observed, UNITS, LAYERS, batch_first=True)
        self.decoder = nn.Sequential(
            nn.Linear(UNITS, DECODER_UNITS), nn.ReLU(), nn.Linear(DECODER_UNITS, hidden)
        )

    def forward(self, observations: Tensor, warm_up: int = 0) -> Tensor:
        return self.decoder(self.memory(observations)[0][:, warm_up:])


def _trained(
    x: Tensor, y: Tensor, cut: int, steps: int, seed: int, training: _Training
) -> tuple[float, _Network]:
    """Train on the rows before the `cut`. Give the least error on those after it, and its network.

    Like CGKN it has an RMS loss, which one lost track does not swamp.
    """
    steps, length = math.ceil(training.share * steps), min(training.rows, cut // 2)
    torch.manual_seed(seed)
    network = _Network(x.shape[1], y.shape[1])
    shapes: dict[Tensor, Shapes] = {weight: [weight.shape] for weight in network.parameters()}
    optimiser = Optimiser(shapes, training.optimiser, WEIGHT_DECAY)
    # A short record is overfitted within a hundred steps, so the validations begin close together.
    validated = np.geomspace(1, steps, VALIDATIONS).round()
    lowest, best = np.inf, network

    with progress_bar("LSTM", steps, True, unit="step") as bar:
        for step in range(1, steps + 1):
            starts = torch.randint(cut - length + 1, (BATCH_ROWS // training.rows, 1))
            rows = starts + torch.arange(length)
            truth = y[rows[:, WARM_UP:]]
            errors = (network(x[rows], WARM_UP) - truth.nan_to_num()) * ~truth.isnan()
            network.zero_grad()
            (errors.square().mean(-1) + 1e-12).sqrt().mean().backward()
            nn.utils.clip_grad_norm_(network.parameters(), CLIP)
            decay = (1 + np.cos(np.pi * step / steps)) / 2
            optimiser.step(PEAK_RATE * min(1, step / RAMP_STEPS) * decay)
            bar.update()
            if step in validated:
                with torch.no_grad():
                    estimate = network(x[None, cut - length :], length)[0]
                if (error := nrmse(y[cut:].numpy(), estimate.numpy())) < lowest:
                    lowest, best = error, copy.deepcopy(network)
    return lowest, best


class LSTM(Method):
    """A missing observation is carried forward.

    It ends with the same step as CGKN, so that it learns from its validation rows too: a
    regression on the recent observations takes what it can of the errors there.
    """

    def __init__(self, case: Case, seed: int, steps: int) -> None:
        self.case = case
        self.centre = np.nanmean(case.known, 0)
        self.scale = np.nanstd(case.known, 0)
        x = self._signals(case.train)
        y = ((case.known - self.centre) / self.scale)[:, case.m :]
        self.memory = Memory(x.shape[1], case.m, MEMORY)
        cut = round(len(x) * (1 - VALIDATION))
        tensors = torch.tensor(x).float(), torch.tensor(y).float()
        trained = (_trained(*tensors, cut, steps, seed, training) for training in TRAININGS)
        self.network = min(trained, key=lambda pair: pair[0])[1]
        errors = y - self._run(x)
        errors[:cut] *= 0
        recent = self._recent(x)
        regression = MemoryRegression(recent[:cut], y[:cut], self.memory.levels)
        self.correction = regression.refit(recent, errors)

    def _signals(self, data: xr.Dataset) -> np.ndarray:
        m = self.case.m
        scaled = (self.case.signals(data) - self.centre[:m]) / self.scale[:m]
        return np.hstack([carried_forward(scaled), self.case.clock(data)])

    @torch.no_grad()
    def _run(self, x: np.ndarray) -> np.ndarray:
        return self.network(torch.tensor(x).float()[None])[0].numpy()

    def _recent(self, x: np.ndarray) -> np.ndarray:
        return self.memory.along(self.memory.at_rest(x[0]), x[1:])

    def assimilate(self, observations: xr.Dataset) -> Band:
        m = self.case.m
        x = self._signals(observations)
        scaled = self._run(x) + self.correction[0] + self._recent(x) @ self.correction[1:]
        return Band(self.centre[m:] + self.scale[m:] * scaled)
