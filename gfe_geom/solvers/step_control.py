"""The length of the next step, in a load, an arc length or a time."""


class StepControl:
    """Chooses steps from an *excess*: a measure of a step, divided by its aim.

    Parameters
    ----------
    step : float
        The first length.
    order : float
        The power of the length with which an excess grows.
    growth : float
        The greatest factor from one length to the next.
    """

    def __init__(self, step: float, *, order: float = 1.0, growth: float = 4.0) -> None:
        self.step, self.order, self.growth = step, order, growth
        self._wary = False

    def next(self, position: float, goal: float) -> float:
        """The end of the next step. It leaves no sliver before `goal`."""
        left = goal - position
        if abs(left) <= 1.2 * self.step:
            return goal
        return position + (1 if left > 0 else -1) * min(self.step, abs(left) / 2)

    def accept(self, length: float, excess: float) -> None:
        """After a good step. One that a goal has cut short does not shorten the next."""
        allowed = max(excess, 1e-300) ** (-1 / self.order) * length
        self.step = min(allowed, max((1.5 if self._wary else self.growth) * length, self.step))
        self._wary = False

    def shorten(self, length: float, excess: float) -> None:
        """Before a step that would be too long."""
        self.step = length * min(max(excess ** (-1 / self.order), 1e-3), 0.8)

    def reject(self, length: float) -> None:
        """After a step that failed."""
        self.step, self._wary = length / 2, True
