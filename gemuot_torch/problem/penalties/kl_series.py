"""The constants that KL's formulas share with their twins."""

import math

# s − 1 + e^(−s) = s² Σ (−s)^k/(k + 2)!. These terms reach float64's precision for |s| below the radius.
KL_SERIES = tuple((-1) ** k / math.factorial(k + 2) for k in reversed(range(10)))
KL_SERIES_RADIUS = 0.1
# Up to this ratio of two masses, its own logarithm is taken. A difference of two loses digits at tiny masses.
WIDEST_RATIO = 1e100
