"""Fused forms of the operations that solvers ask of a cost: Numba on the CPU, Triton on CUDA."""
