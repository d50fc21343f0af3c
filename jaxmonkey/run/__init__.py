"""Running a search: the public entry points, placement on cores and devices, checkpoints, progress."""
