"""Fits to data: the two calls, their input, and the errors of their answers."""
