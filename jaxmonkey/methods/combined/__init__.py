"""Methods that run other methods."""
