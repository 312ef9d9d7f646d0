"""The parts of the solver "sdca". docs/engines.md says how they fit together."""
