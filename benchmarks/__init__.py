"""Speed and size, on the modelled Cortex-M3. docs/benchmarks.md has commands and results."""
