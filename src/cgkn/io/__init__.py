"""NetCDF, text tables, time axes and model files."""
