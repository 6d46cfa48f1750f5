"""The linear systems of Newton's method and of the backward pass."""
