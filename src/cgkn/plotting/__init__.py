"""Figures, shared by the notebooks and the command line."""
