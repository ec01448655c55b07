"""Chooses each layer's kernel and its place in RAM, by a model of what they cost."""
