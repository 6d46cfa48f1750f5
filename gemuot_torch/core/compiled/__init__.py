"""The tools that CPU kernels are written with. Importing any of them but `threads` imports Numba."""
