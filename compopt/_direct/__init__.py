"""Solves and proves an elastic net whose Hessian is small, with no epochs. docs/engines.md has the method."""
