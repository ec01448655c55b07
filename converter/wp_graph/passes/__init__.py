"""Passes over a graph, in their order: folding, calibration, edges, quantizing, pruning."""
