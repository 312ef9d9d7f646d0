"""What can be proved about a point: bounds on the optimum, and whether there is a minimiser at all."""
