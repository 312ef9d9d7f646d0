class Terms:
    n_samples: int
    size: int
    shape: tuple[int, ...]
    def __init__(self, n_samples: int, shape: int | tuple[int, ...]) -> None: ...
