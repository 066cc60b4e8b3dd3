"""From an experiment's data and models to its scores."""
