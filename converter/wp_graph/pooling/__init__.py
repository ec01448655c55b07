"""Pools a float graph with no training: finds the pool, and each layer's indices into it."""
