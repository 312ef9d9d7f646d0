"""Solves and proves an elastic net on few columns inside compiled code. docs/engines.md has the method."""
