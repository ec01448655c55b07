"""Writes a planned model as C and C++."""
