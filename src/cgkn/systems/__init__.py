"""The true models of the paper: PSBSE, Lorenz 96 and the ENSO SPDE."""
