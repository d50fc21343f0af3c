"""What outlives a process: compiled programs, and the files and older formats of checkpoints."""
