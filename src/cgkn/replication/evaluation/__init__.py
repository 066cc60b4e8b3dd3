"""An experiment's data and models give its scores."""
