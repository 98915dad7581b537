"""The bounds within which a model holds, such as those of a grid's limiters."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Reason, Stop


@dataclass(frozen=True, eq=False)
class Limits:
    """The model holds while each margin, `matrix @ x + offsets`, is positive."""

    names: tuple[str, ...]  #: each completes "... is reached"
    matrix: sparse.csr_array  #: (len(names), n_states)
    offsets: Array

    def margins(self, x: Array) -> Array:
        """Shape (..., len(names)) for states (..., n_states)."""
        rows = (self.matrix @ x.reshape(-1, x.shape[-1]).T).T + self.offsets
        return rows.reshape(*x.shape[:-1], len(self.names))

    def nearest(self, x: Array, rest: Array) -> tuple[float, Stop]:
        """The least margin over states (..., n), as a share of that at rest, and its limit."""
        shares = (self.margins(x) / self.margins(rest)).reshape(-1, len(self.names)).min(axis=0)
        return float(shares.min()), self.stop(int(shares.argmin()))

    def first_reached(self, x: Array) -> tuple[float, Stop] | None:
        """Where a path (m, n) first reaches a limit, as a fractional row, and which; or None."""
        margins = self.margins(x)
        if not (beyond := (margins < 0).any(axis=1)).any():
            return None
        row = int(beyond.argmax())
        crossed = np.flatnonzero(margins[row] < 0)
        if row == 0:
            return 0.0, self.stop(int(crossed[0]))
        before, after = margins[row - 1 : row + 1, crossed]
        parts = before / (before - after)
        return row - 1 + float(parts.min()), self.stop(int(crossed[parts.argmin()]))

    def stop(self, index: int) -> Stop:
        return Stop(Reason.OUTSIDE, f"{self.names[index]} is reached")
