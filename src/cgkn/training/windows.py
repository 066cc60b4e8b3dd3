"""Random training windows that avoid gaps. A draw depends only on the seed and the step."""

import numpy as np
import torch
from torch import Tensor

from cgkn.training.stretches import gapless_starts


class Windows:
    """Draws windows from u (T, variables) without replacement, epoch after epoch."""

    def __init__(
        self, u: Tensor, complete: np.ndarray, length: int, stride: int, seed: list[int]
    ) -> None:
        self.u, self.seed = u, seed
        self.starts = gapless_starts(complete, length)
        self.offsets = torch.arange(0, length, stride, device=u.device)
        self.epoch, self.order = -1, self.starts

    def draw(self, step: int, count: int) -> Tensor:
        """The windows of one step: (count, samples, variables), or all there are if fewer."""
        epoch, batch = divmod(step, max(1, len(self.starts) // count))
        if epoch != self.epoch:
            self.epoch = epoch
            self.order = np.random.default_rng([*self.seed, epoch]).permutation(self.starts)
        starts = torch.as_tensor(self.order[batch * count :][:count], device=self.u.device)
        rows = starts[:, None] + self.offsets
        return self.u.index_select(0, rows.flatten()).unflatten(0, rows.shape)
