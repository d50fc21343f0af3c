"""Where runs execute, and the programs that they execute there."""
