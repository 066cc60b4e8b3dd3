"""NetCDF, text tables and time axes."""
