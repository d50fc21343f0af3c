"""The Guiding Evolutionary Algorithm."""
