"""Give Python under Wine the coarse clock that it has on Windows. Installed as `sitecustomize`.

Dask calibrates its timer by waiting for five equal readings, which Wine's clock never gives.
"""

import functools
import time

TICKS_PER_SECOND = 64

# Like a built-in function, a partial does not become a method when a class stores it.
time.time = functools.partial(lambda: time.time_ns() * TICKS_PER_SECOND // 10**9 / TICKS_PER_SECOND)
