"""The one importer, under the readers of .tflite and ONNX files. It knows neither format.

`arithmetic.py`, `filters.py` and `moves.py` have a function for each thing that a file can compute.
Each takes the Importer, values and plain arguments. A format only reads an op's options, and calls.
"""
