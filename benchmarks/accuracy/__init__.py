"""Every study over many records, and the public records. `python -m benchmarks.accuracy` writes docs/accuracy.md."""
