"""A model file holds all that its results depend on. `legacy` knows the older formats."""
