"""An example plugin for compopt."""
