"""Observations are one table, whatever their source. Quality control judges that table."""
