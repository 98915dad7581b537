"""The names of special points, as `ResponseCurve.kind` and `BifurcationCurve.special` hold them."""

FOLD = "fold"
PERIOD_DOUBLING = "period doubling"
TORUS = "torus"
BRANCH_POINT = "branch point"
PEAK = "peak"

BIFURCATIONS = (FOLD, PERIOD_DOUBLING, TORUS, BRANCH_POINT)

CUSP = "cusp"
ISOLA_BIRTH = "isola birth"
ISOLA_MERGER = "isola merger"
TURN = "turn"
