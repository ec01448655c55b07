"""From a pooled Keras model to its int8 twin."""
