"""Only the replication needs these: published values, tables, claims and the report."""
