"""The stationary distribution: its estimate, its Gaussian approximation, and sweeps of it."""
