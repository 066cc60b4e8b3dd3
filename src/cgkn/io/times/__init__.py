"""Dates, the columns that hold them, the regular time axis, and its cycles."""
