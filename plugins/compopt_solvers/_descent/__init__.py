"""The parts of the solver "coordinate". docs/engines.md says how they fit together."""
