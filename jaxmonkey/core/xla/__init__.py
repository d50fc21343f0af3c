"""Workarounds for XLA, each with its reason. The algorithms use these, and need none of their own."""
