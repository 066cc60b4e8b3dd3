"""The figures that the workflow draws."""
