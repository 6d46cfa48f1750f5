"""Sinkhorn's iteration finds the simplex a good first forest. Only the speed of a solve depends on it."""
