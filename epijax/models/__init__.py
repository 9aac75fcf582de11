"""Models: flows, noise, the abstract model, the five systems, and knobs."""
