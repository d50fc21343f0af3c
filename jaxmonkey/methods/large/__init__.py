"""Searches for many variables that interact."""
