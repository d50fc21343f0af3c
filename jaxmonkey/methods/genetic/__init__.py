"""MAGA, and the genetic algorithms that its paper compares it with."""
