"""The WP_CONV op: the pool, what the kernels see of a layer, and its form in a file."""
