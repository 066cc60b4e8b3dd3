"""NetCDF, the CF conventions, and places on a grid."""
