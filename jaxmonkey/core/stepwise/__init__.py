"""Searches turned inside out: they propose a batch, and learn from its values."""
