"""CGKN's defaults against what a user would pick instead, on records that are not in the paper."""
