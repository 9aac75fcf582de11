"""Likelihoods, fits, intervals and forecasts."""
