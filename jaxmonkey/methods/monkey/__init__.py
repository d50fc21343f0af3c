"""The Monkey Algorithm."""
