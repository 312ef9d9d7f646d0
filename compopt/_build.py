"""What this copy of compopt was built with. It is imported first, to catch a checkout that is not built."""

from typing import Any

try:
    from compopt._parallel import team
except ImportError as error:
    raise ImportError(
        "compopt's compiled modules are missing or unusable. In a source checkout, build them with "
        "`pip install -e .`, or import an installed copy from outside the checkout."
    ) from error

from compopt._parallel.threads import usable_threads

#: Plugins made from the released example require a version below 0.2.
__version__ = "0.1.1"


def build_info() -> dict[str, Any]:
    """The version, whether the kernels have OpenMP and use AVX2 on this CPU, and the default thread count."""
    return {
        "version": __version__,
        "openmp": team.HAS_OPENMP,
        "avx2": team.USES_AVX2,
        "threads": usable_threads(),
    }
