"""CMA-ES and its relatives."""
