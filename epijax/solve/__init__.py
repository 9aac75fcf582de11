"""Solving: Brownian increments, diffrax solvers, ensembles, summaries and devices."""
