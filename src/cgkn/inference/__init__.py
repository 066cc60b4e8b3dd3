"""Using a model: assimilating, smoothing, bridging gaps and forecasting."""
