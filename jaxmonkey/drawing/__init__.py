"""What a result and a report both draw with: the look of a figure, fonts, and convergence curves."""
