"""The penalties on a marginal: one small class each, and their twins for compiled kernels."""
