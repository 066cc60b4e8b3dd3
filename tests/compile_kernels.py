"""Fill Numba's cache with the kernels that the tests and the quick preset use."""

import cgkn

if __name__ == "__main__":
    data = cgkn.simulate("psbse", samples=200)
    cgkn.fit(data, "x", steps=1, residual_steps=1, linear_start=False, device="cpu")
