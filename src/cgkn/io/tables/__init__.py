"""Text tables and workbooks: from bytes to named columns of numbers."""
