"""Assimilation that takes its rows as they arrive."""
