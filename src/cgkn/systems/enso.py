"""The ENSO SPDE of Chen and Fang (2023), as configured for the paper. See docs/enso.md.

A state is a column of 170 non-dimensional numbers: the ocean's Kelvin and Rossby amplitudes and
the SST anomaly on 56 nodes, the wind-burst amplitude a, and the decadal index I. An ensemble is
(170, members). A day is two steps, and a year 360 days.
"""

import math
from typing import NamedTuple

import numpy as np

from cgkn._kernels.jit import kernel

NODES, BELT, DX = 56, 128, 1 / 48
KELVIN, ROSSBY, SST, BURST, DECADAL, STATE_SIZE = 0, 56, 112, 168, 169, 170
STEPS_PER_YEAR, DAYS_PER_YEAR, SPIN_UP_YEARS = 720, 360, 50
YEAR = 365 / 34
DT = YEAR / STEPS_PER_YEAR

C1, C2, GAMMA, ZETA = 0.15, 0.1, 6.529, 8.7
CHI_A, CHI_O, Q_BAR = 0.325, 1.3, 0.9
ALPHA0 = 7 * 0.09296 * math.exp(25 * 0.09296 / 1.5) / 15
R_WEST, R_EAST = 0.5, 1.0
BURST_DAMPING, DECADAL_DAMPING = 12 / YEAR, 0.2 / YEAR
PARAMETERS = {
    "c1": C1, "c2": C2, "gamma": GAMMA, "zeta": ZETA, "chi_A": CHI_A, "chi_O": CHI_O,
    "Q_bar": Q_BAR, "alpha0": ALPHA0, "r_W": R_WEST, "r_E": R_EAST, "d_p": BURST_DAMPING,
    "lambda": DECADAL_DAMPING, "dt": DT, "dx": DX, "spin_up_years": SPIN_UP_YEARS,
}  # fmt: skip

X = np.arange(NODES) * DX
ETA1 = 1.3 + 1.1 * np.tanh(7.5 * (X - 7 / 18))
ETA2 = 3.6 * np.exp(-((X - 0.5) ** 2) / 0.1)
BURST_SHAPE = np.exp(-45 * (X - 13 / 48) ** 2)

# West, centre and east, as [first node, last node + 1).
REGIONS = ((0, 28), (13, 31), (28, 56))
NAMES = ("T_W", "T_C", "T_E", "a_p", "H_W", "H_C", "H_E")
UNITS = ("K", "K", "K", "m s-1", "m", "m", "m")
T_SCALE, H_SCALE, WIND_SCALE = (scale * math.pi**-0.25 for scale in (1.5, 20.8, 5.0))


def _seasonal_damping() -> np.ndarray:
    """ζ α₀ β₂ at each step of the year and each node."""
    angle = 2 * np.pi * np.arange(STEPS_PER_YEAR)[:, None] / STEPS_PER_YEAR
    month = 2 * np.pi / 12
    beta2 = 1 + 0.5 * np.sin(angle - month) + 0.1 * ETA2 * np.sin(angle - 2 * month)
    return ZETA * ALPHA0 * (beta2 - 0.0625 * ETA1 * np.sin(2 * (angle - 3 * month)))


SEASONAL_DAMPING = _seasonal_damping()


class Regime(NamedTuple):
    """An experiment may change factors on γ, on ζ and on the noise of a, and r_W and r_E.

    As factors of 1, they leave the rounding of the paper's regime as it is.
    """

    coupling: float = 1.0
    sst_damping: float = 1.0
    burst_noise: float = 1.0
    r_W: float = R_WEST
    r_E: float = R_EAST


PAPERS = Regime()


def rest(members: int = 1) -> np.ndarray:
    state = np.zeros((STATE_SIZE, members))
    state[DECADAL] = 0.5
    return state


@kernel
def zonal_wind(T: np.ndarray, wind: np.ndarray, mean: np.ndarray) -> None:
    """Solve ∂w/∂x = −(3/2) χ_A (E − ⟨E⟩)/(1 − Q̄), ⟨w⟩ = 0 for E = α₀T.

    T and `wind` are (56, members). `mean` (members,) is scratch, for ⟨T⟩.
    """
    members = T.shape[1]
    rate = -1.5 * CHI_A * DX * ALPHA0 / (1 - Q_BAR)
    mean.fill(0)
    wind[0].fill(0)
    for i in range(NODES):
        # The part of the belt's mean wind that this node's heating causes.
        weight = rate * (BELT - 1 - i - (BELT - 1) / 2) / BELT
        for j in range(members):
            mean[j] += T[i, j] / BELT
            wind[0, j] -= weight * T[i, j]
    for i in range(1, NODES):
        for j in range(members):
            wind[i, j] = wind[i - 1, j] + rate * (T[i - 1, j] - mean[j])


@kernel
def _central_sst(state: np.ndarray, theta: np.ndarray) -> np.ndarray:
    first, stop = REGIONS[1]
    theta.fill(0)
    for i in range(first, stop):
        for j in range(len(theta)):
            theta[j] += state[SST + i, j] / (stop - first)
    return theta


@kernel
def step_ocean(state: np.ndarray, n: int, scratch: np.ndarray, regime: Regime) -> None:
    """Step n of K, R and T at the state's a and I: upwind in space, forward Euler in time."""
    old, wind = scratch[:SST], scratch[SST:BURST]
    members, courant = state.shape[1], C1 * DT / DX
    theta = _central_sst(state, scratch[BURST])
    a = state[BURST]
    decadal = state[DECADAL]
    zonal_wind(state[SST:BURST], wind, scratch[DECADAL])
    for i in range(SST):
        for j in range(members):
            old[i, j] = state[i, j]
    for i in range(NODES):
        K = old[KELVIN + i]
        R = old[ROSSBY + i]
        T = state[SST + i]
        w = wind[i]
        west, from_west = (old[KELVIN + i - 1], 1.0) if i > 0 else (R, regime.r_W)
        east, from_east = (old[ROSSBY + i + 1], 1.0) if i < NODES - 1 else (K, regime.r_E)
        new_K, new_R = state[KELVIN + i], state[ROSSBY + i]
        damping = regime.sst_damping * SEASONAL_DAMPING[n % STEPS_PER_YEAR, i]
        eta1, eta2, shape = ETA1[i], ETA2[i], regime.coupling * BURST_SHAPE[i]
        for j in range(members):
            w[j] *= regime.coupling
        for j in range(members):
            push = DT * C1 * CHI_O * GAMMA * (w[j] + a[j] * shape)
            new_K[j] = K[j] - courant * (K[j] - from_west * west[j]) + push / 2
            new_R[j] = R[j] + courant / 3 * (from_east * east[j] - R[j]) - push / 3
        for j in range(members):
            beta1 = 1.8 - eta2 / 3 + (0.2 + abs(theta[j] + 0.4) * eta2) ** 2 / 5
            advection = eta2 * (decadal[j] * (K[j] - R[j]) + CHI_O * C2)
            T[j] += DT * C1 * (eta1 * (K[j] + R[j]) + advection - damping * beta1 * T[j])


@kernel
def step(
    state: np.ndarray, n: int, normals: np.ndarray, scratch: np.ndarray, regime: Regime
) -> None:
    """Step n of the whole model, with `normals` (2, members) for a and I."""
    theta = _central_sst(state, scratch[BURST])
    a = state[BURST]
    decadal = state[DECADAL]
    season = 1 + 0.6 * np.cos(2 * np.pi * (n / STEPS_PER_YEAR - 2 / 12))
    for j in range(len(a)):
        # 2 / (1 + exp(−2θ)) is 1 + tanh θ, and cheaper.
        sigma = 1.6 * 2 / (1 + np.exp(-2 * theta[j])) * season * (1 - 0.75 * decadal[j])
        a[j] += -BURST_DAMPING * a[j] * DT + sigma * np.sqrt(DT) * normals[0, j]
    step_ocean(state, n, scratch, regime)
    for j in range(len(a)):
        index = min(max(decadal[j], 0.0), 1.0)
        spread = np.sqrt(DECADAL_DAMPING * index * (1 - index) * DT)
        index += -DECADAL_DAMPING * (index - 0.5) * DT + spread * normals[1, j]
        decadal[j] = min(max(index, 0.0), 1.0)


@kernel
def _run_days(
    state: np.ndarray,
    day: int,
    normals: np.ndarray,
    daily: np.ndarray,
    scratch: np.ndarray,
    regime: Regime,
) -> None:
    """Advance from the start of `day`, with `normals` (days, 2, 2, members).

    Add each day's mean over its two steps to `daily`: (days, 170, members), or (days, 170, 1)
    for the ensemble mean.
    """
    members = state.shape[1]
    for d in range(len(normals)):
        for half in range(2):
            step(state, 2 * (day + d) + half, normals[d, half], scratch, regime)
            for i in range(STATE_SIZE):
                if daily.shape[2] == members:
                    for j in range(members):
                        daily[d, i, j] += state[i, j] / 2
                else:
                    total = 0.0
                    for j in range(members):
                        total += state[i, j]
                    daily[d, i, 0] += total / (2 * members)


def advance(
    state: np.ndarray,
    day: int,
    days: int,
    rng: np.random.Generator,
    each_member: bool = False,
    regime: Regime = PAPERS,
) -> np.ndarray:
    """Advance an ensemble in place. Return its daily mean states, (days, 170, 1 or members)."""
    daily = np.zeros((days, STATE_SIZE, state.shape[1] if each_member else 1))
    normals = rng.standard_normal((days, 2, 2, state.shape[1]))
    normals[:, :, 0] *= regime.burst_noise
    _run_days(state, day, normals, daily, np.empty_like(state), regime)
    return daily


def fields(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """T (..., 56) in K, H (..., 56) in m and a_p (...) in m/s, from states (..., 170)."""
    H = H_SCALE * (states[..., KELVIN:ROSSBY] + states[..., ROSSBY:SST] / 2)
    return T_SCALE * states[..., SST:BURST], H, WIND_SCALE * states[..., BURST]


def regional_means(T: np.ndarray, H: np.ndarray, a_p: np.ndarray) -> np.ndarray:
    """The paper's seven variables, (..., 7), in the order of `NAMES`."""
    means = [[f[..., a:b].mean(-1, dtype=np.float64) for a, b in REGIONS] for f in (T, H)]
    return np.stack([*means[0], a_p, *means[1]], -1)


# The seven variables are linear in the state: they are `states @ OUTPUTS`.
OUTPUTS = regional_means(*fields(np.eye(STATE_SIZE)))
