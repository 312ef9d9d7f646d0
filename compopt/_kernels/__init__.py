"""The compiled loops. They trust their arguments, which the Problem has checked."""
