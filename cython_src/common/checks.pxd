# Checks on the arrays that a kernel is handed. Each returns its array.


cdef inline object shaped(array, shape):
    if array.shape != shape:
        raise ValueError(f"An array has shape {array.shape}, not {shape}.")
    return array


cdef inline object indices(array, size, limit):
    """``size`` integers, each in range(limit)."""
    if shaped(array, (size,)).size and not 0 <= array.min() <= array.max() < limit:
        raise ValueError(f"An index lies outside range({limit}).")
    return array
