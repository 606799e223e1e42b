"""The compiled kernels; their sources are in cython_src."""
