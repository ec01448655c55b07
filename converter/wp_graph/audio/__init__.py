"""Spectra of sound and of sensors: their settings, their float form and the device's."""
