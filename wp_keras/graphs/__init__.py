"""Between a Keras model and the graph: tracing, importing, checking, and the way back."""
