"""Scores that have gone out of date, because the data or the shared key has changed, or that were luck."""
