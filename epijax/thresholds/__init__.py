"""Thresholds: the growth rate, root search, boundaries and cheapest controls."""
