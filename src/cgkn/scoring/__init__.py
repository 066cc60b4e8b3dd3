"""Metrics, the paper's protocol and the simplest baselines judge an estimate."""
