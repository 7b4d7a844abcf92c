"""Run files, the benchmark and the coverage study."""
