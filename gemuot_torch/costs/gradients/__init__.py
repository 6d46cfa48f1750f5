"""The way back from weights on pairs to the points."""
