"""The kernels that extend seeds with gaps."""
