"""Gradients, which come from the solution alone and never through the iterations."""
