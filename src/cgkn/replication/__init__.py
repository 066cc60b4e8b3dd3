"""What only the replication needs: published values, tables, claims and the report."""
