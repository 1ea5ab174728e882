"""How well robust fits predict held-out rows, and tell which rows are outliers."""
