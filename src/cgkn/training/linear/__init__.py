"""All that least squares fits: regressions, the linear start, and modes."""
