"""Problems, hand-written baselines and timing for the benchmarks."""
