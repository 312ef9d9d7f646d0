"""Threads: how many may run, the parallel loop, and the merging of what its parts have summed."""
