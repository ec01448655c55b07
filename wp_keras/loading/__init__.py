"""Opens saved models of Keras 2 and 3, and runs none of their code."""
