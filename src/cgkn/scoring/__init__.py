"""Judging an estimate: metrics, the paper's protocol, and the simplest baselines."""
