"""Speed and size, in modelled cycles. docs/reference/benchmarks.md has commands and results."""
