"""Model files: one importer, under the readers of .tflite and ONNX."""
