"""Forecasts, assimilation runs and their scores."""
