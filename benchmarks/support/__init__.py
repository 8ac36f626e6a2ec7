"""What the benchmarks share: their processes, their load and their baseline."""
