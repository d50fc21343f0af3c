"""Krill Herd, and its hybrid with the Monkey Algorithm."""
