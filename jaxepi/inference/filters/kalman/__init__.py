"""An extended Kalman filter and smoother on the log scale."""
