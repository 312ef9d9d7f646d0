from compopt import Loss

class DualStep:
    momentum: float
    gain: float
    is_interpreted: bool
    def check(self) -> None: ...

class ClippedStep(DualStep):
    def __init__(self, softness: float, lower: float, upper: float, is_signed: bool) -> None: ...

class NewtonStep(DualStep):
    def __init__(self, loss: Loss) -> None: ...

class InterpretedStep(NewtonStep): ...

def step_for(loss: Loss) -> DualStep: ...
