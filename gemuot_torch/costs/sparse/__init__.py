"""A cost that is a list of the allowed pairs, and its kernels."""
