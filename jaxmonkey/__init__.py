"""Global optimisation on JAX."""
