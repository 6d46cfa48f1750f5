"""How the accelerated iteration lowers its reg."""

# It shrinks by this factor after a stage of this many steps. Any faster, and the potentials fall behind.
# Within a stage, the compiled iteration keeps its kernel.
ANNEALING, STAGE = 0.5, 3
