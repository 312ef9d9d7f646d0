from compopt.loss import Loss

class Envelope(Loss):
    def __init__(self, width: float, lower: float, upper: float, by_label: bool) -> None: ...
