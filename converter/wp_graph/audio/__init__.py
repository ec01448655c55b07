"""Audio features: their settings and float form, and the front end that a device runs."""
