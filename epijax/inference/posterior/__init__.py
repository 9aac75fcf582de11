"""Sampling the posterior of the free knobs, on BlackJAX."""
