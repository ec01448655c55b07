"""Training a pooled model: in the user's own `fit`, or by our recipe."""
