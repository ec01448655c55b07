"""The standalone runtime's compiler: a .tflite becomes straight calls of the kernel core."""
