"""The default's searches for problems with constraints."""
