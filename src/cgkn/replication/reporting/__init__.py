"""A run's report, its provenance, and the committed snapshot."""
