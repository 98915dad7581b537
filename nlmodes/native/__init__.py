"""All that knows numba's machinery: the calling convention, the cache, callbacks and interrupts."""
