"""The ways to fit a model. Each file lists its stages, and `choice` picks one."""
