"""Compiled CPU loops on NumPy arrays. Each has a plain PyTorch twin that tests it."""
