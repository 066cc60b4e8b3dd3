"""The equations that CG-Reg finds, which its evaluation keeps."""

import json
import os
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

# For each variable, the coefficient of each term of its drift. The constant's term is "".
Equations = dict[str, dict[str, float]]
ATTRIBUTE = "equations"


def equations_of(xi: np.ndarray, names: Sequence[str], shown: Iterable[int]) -> Equations:
    """The `shown` variables' equations, where duᵢ/dt = Σⱼₖ Ξ[j, i, k] [1, u]ⱼ [1, u]ₖ."""
    factors = ["", *names]

    def term(j: int, k: int) -> str:
        return f"{factors[j]}²" if 0 < j == k else f"{factors[j]} {factors[k]}".strip()

    return {
        names[i]: {term(j, k): float(xi[j, i, k]) for j, k in np.argwhere(xi[:, i])} for i in shown
    }


def as_text(variable: str, terms: dict[str, float]) -> str:
    parts = (f"{'−' if c < 0 else '+'} {abs(c):.3g} {term}".strip() for term, c in terms.items())
    return f"d{variable}/dt = {' '.join(parts).removeprefix('+ ') or 0}"


def read_equations(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Equations]:
    """The equations in evaluations' NetCDF files, by experiment."""
    found = {}
    for path in paths:
        with xr.open_dataset(path, decode_times=False) as run:
            if ATTRIBUTE in run.attrs:
                found[run.attrs["experiment"]] = json.loads(run.attrs[ATTRIBUTE])
    return found
