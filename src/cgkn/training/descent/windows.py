"""Random training windows. A draw depends only on the seed and the step."""

import numpy as np
import torch
from torch import Tensor


class Windows:
    """Draws windows of u (T, ·) that begin at `starts`, without replacement, epoch after epoch."""

    def __init__(
        self, u: Tensor, starts: np.ndarray, length: int, stride: int, seed: list[int]
    ) -> None:
        self.u, self.starts, self.seed = u, starts, seed
        self.offsets = torch.arange(0, length, stride, device=u.device)
        self.epoch, self.order = -1, self.starts

    def draw(self, step: int, count: int) -> Tensor:
        """The windows of one step: (count, samples, ·), or all there are if fewer."""
        epoch, batch = divmod(step, max(1, len(self.starts) // count))
        if epoch != self.epoch:
            self.epoch = epoch
            self.order = np.random.default_rng([*self.seed, epoch]).permutation(self.starts)
        starts = torch.as_tensor(self.order[batch * count :][:count], device=self.u.device)
        rows = starts[:, None] + self.offsets
        return self.u.index_select(0, rows.flatten()).unflatten(0, rows.shape)
