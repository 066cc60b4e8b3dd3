"""Training turns a record and a recipe into a fitted, calibrated model."""
