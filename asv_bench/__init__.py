"""Benchmarks: the asv suites, the race against other libraries, and the figures of the mS2GD paper."""
