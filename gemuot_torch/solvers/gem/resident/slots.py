"""Where an item's state lies in the tensors that every kernel of this folder takes.

    pulled   (B, n, m)                   the cost less the centre, in the cost's dtype
    plans    (B, 2, n, m)                the NEW plan and the BEST, in float64
    vectors  (B, VECTORS, n + m)         in the cost's dtype
    wide     (B, WIDE_VECTORS, n + m)    in float64
    numbers  (B, NUMBERS)                in float64, which holds flags, counts and float32 numbers exactly

A name that `GemRuot` or `Problem` also has means what it does there.
"""

import triton.language as tl


class _Slots:
    """Hands out consecutive places. A name for several is that of the first."""

    def __init__(self) -> None:
        self.taken = 0

    def __call__(self, width: int = 1) -> tl.constexpr:
        self.taken += width
        return tl.constexpr(self.taken - width)


NEW, BEST = tl.constexpr(0), tl.constexpr(1)

_vector = _Slots()
WEIGHTS, LOG_WEIGHTS = _vector(), _vector()
X, X_BAR, Y, Y_PREV, D = _vector(), _vector(), _vector(), _vector(), _vector()
SUMS, COUNTS = _vector(), _vector()  # Of the last sweep.
ROUGH = _vector()  # The potentials whose targets the plan is fitted to.
UV = _vector(2)  # NEW and BEST
VECTORS = _vector()

_wide = _Slots()
GOALS = _wide()
MARGINALS = _wide(2)  # NEW and BEST
SCRATCH = _wide(2)
WIDE_VECTORS = _wide()

_number = _Slots()
# The problem. The penalty is packed in both ways. These three have an entry for each side.
PENALTY, STEP_PENALTY, STRANDED = _number(2), _number(2), _number(2)
ETA, COST_SIZE, MASK_LEVEL, STIFF, EPS = _number(), _number(), _number(), _number(), _number()
ATOL, RTOL, REGULARISED_RTOL, LIMIT, PATIENCE = _number(), _number(), _number(), _number(), _number()
# The iteration.
T, STRIDE, OFFSET, TWO_ETA, HIGHEST = _number(), _number(), _number(), _number(), _number()
CENTRED, WAITED, BIAS = _number(), _number(), _number()
GIVEN = _number()  # Whether the NEW plan is a warm start's, which is the proposal until a step is taken.
# The loop.
RUNNING, STEPS, RECORD, RECORD_STEP = _number(), _number(), _number(), _number()
STALE = _number()  # Whether the BEST certificate must be computed again.
PRICE = _number()  # What a repair is taken to cost, for each unit of mass that misses an exact marginal.
# The certificates, NEW and BEST. Unless MET holds, the value, the gap and CONVERGED are only estimates.
_field = _Slots()
VALUE, TRANSPORT_COST, GAP, TOLERANCE = _field(), _field(), _field(), _field()
CONVERGED, MET = _field(), _field()
FIELDS = _field()
PROOFS = _number(2 * FIELDS.value)
NUMBERS = _number()
