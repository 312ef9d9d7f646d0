from compopt.loss import Loss

class Multitask(Loss):
    def __init__(self, k: int) -> None: ...
