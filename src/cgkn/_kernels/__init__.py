"""Compiled CPU loops on NumPy arrays. Each has a plain PyTorch form that tests it."""
