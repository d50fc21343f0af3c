"""What every method stands on: the box, random numbers, the evaluator and the iteration."""
