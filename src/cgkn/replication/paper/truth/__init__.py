"""Forecasts and ensemble filters that use the true equations."""
