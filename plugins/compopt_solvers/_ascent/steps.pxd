# All that a step needs of a row, in one cache line.
cdef struct Row:
    double dual  # s, which tends to the loss's derivative
    double anchor  # a margin whose derivative is s, or NaN if none is known
    double curvature  # the loss's second derivative there; for a step in closed form, its last move
    double stiffness  # q: how far the margin falls as s rises by 1
    double target, offset
    double share  # of f
    double padding


cdef struct StepResult:
    double gap  # about the row's duality gap before the step
    double slack  # if s rests at a bound, how far the margin would have to move to free it; otherwise 0


cdef class DualStep:
    cdef public double momentum  # a step in closed form adds this share of its row's last move
    cdef public double gain  # what such steps have added to the dual

    # Set row.dual to the maximiser of -loss*(s) + s margin - stiffness (s - row.dual)² / 2.
    cdef StepResult take(self, Row* row, double margin) noexcept nogil
