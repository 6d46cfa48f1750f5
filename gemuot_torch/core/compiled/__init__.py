"""The tools that CPU kernels are written with. `threads`, `forks`, `files` and `notice` need no Numba."""
