"""Proximal Newton steps on a working set of columns, whose models are minimised by coordinate descent.

docs/engines.md says how the parts fit together.
"""

from compopt.newton._engine import epoch, objection

__all__ = ["epoch", "objection"]
