"""Speed, memory and iteration counts, measured beside peers in the same run. See docs/benchmarks.md."""
