"""The two calls that fit a model to data, and the reading of their input."""
