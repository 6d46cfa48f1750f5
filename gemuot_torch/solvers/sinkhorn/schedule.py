"""The tuned constants that the iteration and its twin share."""

# The accelerated form's reg shrinks by this factor after a stage of this many steps. Any faster, and the
# potentials fall behind. Within a stage, the compiled iteration keeps its kernel.
ANNEALING, STAGE = 0.5, 3
# The repair of a converged plan is refined if it leaves a gap of over this share of the tolerance; or,
# where the problem is not plain, of over all of it.
REPAIR_SHARE = 0.2
# Bounds and a given mass count as met within the first share of the plan's mass, or that part of `rtol`, or
# what rounding explains. The repair then seldom takes the whole tolerance.
NEAR_ENOUGH, RTOL_PART = 1e-10, 0.01
