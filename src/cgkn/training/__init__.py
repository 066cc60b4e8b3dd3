"""From a record and a recipe to a fitted, calibrated model."""
