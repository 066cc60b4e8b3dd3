"""An LSTM from observations to hidden variables, after SHRED (Williams, Zahn and Kutz, 2024)."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from cgkn.models.memory import carried_forward
from cgkn.progress import progress_bar
from cgkn.scoring.metrics import nrmse

UNITS, LAYERS, DECODER_UNITS = 64, 2, 128
PEAK_RATE, WEIGHT_DECAY, CLIP = 0.005, 0.01, 1.0
WINDOWS, WINDOW_ROWS, WARM_UP = 32, 80, 20
VALIDATION, VALIDATIONS = 0.15, 30


class _Network(nn.Module):
    def __init__(self, observed: int, hidden: int) -> None:
        super().__init__()
        self.memory = nn.LSTM(observed, UNITS, LAYERS, batch_first=True)
        self.decoder = nn.Sequential(
            nn.Linear(UNITS, DECODER_UNITS), nn.ReLU(), nn.Linear(DECODER_UNITS, hidden)
        )

    def forward(self, observations: Tensor, warm_up: int = 0) -> Tensor:
        return self.decoder(self.memory(observations)[0][:, warm_up:])


def fit_lstm(
    values: np.ndarray, observed: int, steps: int, seed: int
) -> Callable[[np.ndarray], np.ndarray]:
    """From `values` (T, observed then hidden), the map from observations to hidden variables.

    It keeps the weights that do best on the last rows. A missing observation is carried forward.
    """
    centre = np.nanmean(values, 0)
    scale = np.nanstd(values, 0)

    def signals(observations: np.ndarray) -> Tensor:
        scaled = (observations - centre[:observed]) / scale[:observed]
        return torch.tensor(carried_forward(scaled), dtype=torch.float32)

    x = signals(values[:, :observed])
    y = torch.tensor(((values - centre) / scale)[:, observed:], dtype=torch.float32)
    cut = round(len(x) * (1 - VALIDATION))
    torch.manual_seed(seed)
    network = _Network(observed, y.shape[1])
    optimiser = torch.optim.AdamW(network.parameters(), PEAK_RATE, weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, PEAK_RATE, total_steps=steps)
    lowest, best = np.inf, network

    with progress_bar("LSTM", steps, True, unit="step") as bar:
        for step in range(1, steps + 1):
            rows = torch.randint(cut - WINDOW_ROWS + 1, (WINDOWS, 1)) + torch.arange(WINDOW_ROWS)
            truth = y[rows[:, WARM_UP:]]
            errors = (network(x[rows], WARM_UP) - truth.nan_to_num()) * ~truth.isnan()
            optimiser.zero_grad()
            errors.square().mean().backward()
            nn.utils.clip_grad_norm_(network.parameters(), CLIP)
            optimiser.step()
            schedule.step()
            bar.update()
            if step % max(1, steps // VALIDATIONS) == 0:
                with torch.no_grad():
                    estimate = network(x[None, cut - WINDOW_ROWS :], WINDOW_ROWS)[0]
                if (error := nrmse(y[cut:].numpy(), estimate.numpy())) < lowest:
                    lowest, best = error, copy.deepcopy(network)

    @torch.no_grad()
    def estimate_hidden(observations: np.ndarray) -> np.ndarray:
        return best(signals(observations)[None])[0].numpy() * scale[observed:] + centre[observed:]

    return estimate_hidden
