"""Re-evaluates stored points, when the data or the common noise key changes, or noise has misled a run."""
