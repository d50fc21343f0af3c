"""Sums of squares: their Jacobians, and the covariance of a fit."""
