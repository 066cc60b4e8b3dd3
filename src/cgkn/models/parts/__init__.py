"""The models are built from these parts."""
