"""An extended Kalman filter and smoother, derived from the flows."""
