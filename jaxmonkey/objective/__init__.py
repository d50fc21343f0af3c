"""The problem as the user states it, made flat."""
