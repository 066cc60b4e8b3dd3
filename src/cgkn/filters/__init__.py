"""Filters and the smoother, as pure functions on arrays."""
