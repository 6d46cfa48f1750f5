"""Unbalanced, fused Gromov-Wasserstein, as a loop of exact solves. docs/gromov.md describes the method."""
