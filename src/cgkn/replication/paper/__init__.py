"""The paper's values, claims, tables, figures and true models."""
