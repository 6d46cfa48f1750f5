"""The constants that both forms of the certificate share."""

import math

# Rounding a plan and its potentials moves the gap by up to about this many machine epsilons of their size.
ROUNDING = 8.0
# An exact marginal counts as met within this many machine epsilons of its mass, in ℓ1.
MARGINAL_ROUNDING = 64.0
# s − 1 + e^(−s) = s² Σ (−s)^k/(k + 2)!. These terms reach float64's precision for |s| below the radius.
KL_SERIES = tuple((-1) ** k / math.factorial(k + 2) for k in reversed(range(10)))
KL_SERIES_RADIUS = 0.1
