"""The asv suites. Figures that are meant to be compared are parameters of one benchmark."""
