"""Fits the calls to a target's RAM: bands, chains, placement and streams."""
