"""Derivatives of a search's answer, by the implicit function theorem."""
