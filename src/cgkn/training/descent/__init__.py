"""Gradient descent: the loop, its losses, its optimiser and its validation."""
