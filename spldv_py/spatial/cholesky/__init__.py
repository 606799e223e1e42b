"""The supernodal sparse Cholesky: its order, its layout, its factor and selected inverse."""
