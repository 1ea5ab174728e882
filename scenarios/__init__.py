"""Models and data with a known answer, which the tests and the benchmarks share."""
