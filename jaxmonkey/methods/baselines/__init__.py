"""The population methods that the papers compare themselves with, and SHADE."""
