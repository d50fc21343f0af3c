"""What outlives a process: checkpoints and compiled programs."""
