"""The built-in solvers: one module and one entry point each."""
