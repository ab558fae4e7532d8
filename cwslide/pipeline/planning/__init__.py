"""The problem, its forecasts, the calibration and the optimizer."""
