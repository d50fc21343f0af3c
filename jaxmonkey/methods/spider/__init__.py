"""Spider Monkey Optimization."""
