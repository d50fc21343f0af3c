"""Several objectives: `pareto`, its methods and its result."""
