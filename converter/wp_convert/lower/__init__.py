"""Turns each op into calls of kernels, with their prices."""
