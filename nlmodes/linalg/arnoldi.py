"""The eigenvalues that stand out in the spectrum of an operator, by block Arnoldi.

ARPACK insists on a given number of eigenvalues, and stalls where they lie in a dense cluster. Here
the caller sees every estimate with its residual, and takes those that have converged.
"""

from collections.abc import Callable, Iterator

import numpy as np

from nlmodes.core.arrays import Array

# The part of an image outside the space below which that space is invariant but for rounding.
_INVARIANT = 1e-13


def ritz_values(
    apply: Callable[[Array], Array], start: Array, blocks: int, *, every: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Estimates of eigenvalues, largest first, and the norms of their residuals.

    `apply` maps the columns of an array like `start` (n, k), at most `blocks` times. Estimates come
    after the last time, and after each `every`-th. An image that is not finite ends it with NaN.
    """
    n, width = start.shape
    blocks = min(blocks, n // width)
    basis = np.zeros((blocks * width, n), start.dtype)
    hessenberg = np.zeros((len(basis), len(basis)), start.dtype)
    fresh = np.linalg.qr(start)[0]
    for block in range(1, blocks + 1):
        size, image = block * width, apply(fresh)
        if not np.isfinite(image).all():
            yield np.full(width, np.nan + 0j), np.full(width, np.nan)
            return
        last, known = slice(size - width, size), basis[:size]
        basis[last] = fresh.T
        hessenberg[:size, last] = (known @ image.conj()).conj()
        # The second pass restores the orthogonality that cancellation takes from the first.
        fresh, first = np.linalg.qr(image - known.T @ hessenberg[:size, last])
        shares = (known @ fresh.conj()).conj()
        fresh, second = np.linalg.qr(fresh - known.T @ shares)
        hessenberg[:size, last] += shares @ first
        beyond = second @ first
        ended = block == blocks or np.linalg.norm(beyond) < _INVARIANT * np.linalg.norm(image)
        if ended or (every and block % every == 0):
            values, vectors = np.linalg.eig(hessenberg[:size, :size])
            order = np.argsort(-np.abs(values), kind="stable")
            yield values[order] + 0j, np.linalg.norm(beyond @ vectors[last], axis=0)[order]
        if ended:
            return
        hessenberg[size : size + width, last] = beyond
