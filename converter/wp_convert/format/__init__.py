"""The .tflite file: its graph, WP_CONV's options, and the arithmetic that TFLM gives them."""
