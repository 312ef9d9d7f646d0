from compopt._typing import Floats

def sweep(
    matrix: Floats, x: Floats, slope: Floats, l1: Floats, lower: Floats, upper: Floats, most: int
) -> int: ...
