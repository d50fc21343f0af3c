"""The search: what every method runs on."""
