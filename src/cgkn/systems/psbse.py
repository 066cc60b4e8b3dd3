"""The projected stochastic Burgers–Sivashinsky equation: three modes, with extreme events."""

import numpy as np

from cgkn._kernels.jit import jit
from cgkn.systems.sde import DRIFT, SDE


@jit(DRIFT)
def _drift(u: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    """The terms are added in the paper's order, which reproduces the authors' data set."""
    beta_x, beta_y, beta_z, alpha = parameters
    for member in range(u.shape[1]):
        x, y, z = u[0, member], u[1, member], u[2, member]
        out[0, member] = beta_x * x + alpha * x * y + alpha * y * z
        out[1, member] = beta_y * y - alpha * x**2 + 2 * alpha * x * z
        out[2, member] = beta_z * z - 3 * alpha * x * y


def psbse(
    beta_x: float = 0.2,
    beta_y: float = -0.3,
    beta_z: float = -0.5,
    alpha: float = 5.0,
    sigma_x: float = 0.3,
    sigma_y: float = 0.5,
    sigma_z: float = 0.5,
) -> SDE:
    parameters = {"beta_x": beta_x, "beta_y": beta_y, "beta_z": beta_z, "alpha": alpha}
    sigma = sigma_x, sigma_y, sigma_z
    return SDE(("x", "y", "z"), _drift, parameters, sigma, start=(1.0, 1.0, 1.0))
