"""Reads the samples that users give: arrays, images, and WAV and CSV recordings."""
