"""A cost that is stored, and its kernels for each device."""
