"""Any penalty as a few numbers, which is how compiled kernels take those that have no closed forms.

A potential u asks for max(w · level · e^(−u · softness) − u · give, 0), where the level is `high` for u < 0
and `low` for u > 0. Above `wall` it asks for nothing, and below −`wall` for no end of mass.
"""

import math

import numpy as np

# With these, the marginal is exact. `tau` is the penalty's `scale`.
DEFAULTS = {"tau": math.inf, "softness": 0.0, "give": 0.0, "wall": math.inf, "low": 1.0, "high": 1.0}
# One side of one item. `mass` is the plan's total, or NaN if it is free; for `forfeit` see `Problem`.
CURVE = np.dtype([(name, "f8") for name in (*DEFAULTS, "mass", "forfeit")], align=True)
