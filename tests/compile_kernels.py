"""Fill Numba's cache with the kernels that most tests and the quick preset use.

Two copies of this share the work: one with the argument `dense`, and one with `ring`.
"""

import sys

import cgkn

SHORT = {"steps": 1, "device": "cpu", "progress": False}

if __name__ == "__main__":
    if sys.argv[1:] == ["ring"]:
        ring = cgkn.simulate("lorenz96", samples=200)
        cgkn.fit(ring, "x_*[13579]", layout="ring", **SHORT)
    else:
        data = cgkn.simulate("psbse", samples=200)
        cgkn.fit(data, "x", **SHORT).assimilate(data.drop_isel(time=9))
