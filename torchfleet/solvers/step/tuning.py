"""The schedule and step lengths of entropic scaling, which all its forms share."""

_HOT, _COLD = 0.1, 0.006  # first and last temperature, in trips' worth per doubling of the odds
BY_LEVEL_HEAT = 3  # times those, where groups go by level

SLOPE_DAMPING = 0.7  # neighbouring slopes move at once, and overshoot if each moves fully
SLOPE_REACH = 3.0  # temperatures that a slope may move in one iteration
OVER_RELAXATION = 1.4  # of a price's step
FIRST_PRICE = 0.7  # of a route's gain over staying
WORST_LOSS = 3.0  # trips' worth: what the first guess takes a move without the charge to lose
SLACK = 0.1  # vehicles added to both sides of a ratio, to steady it in an empty zone
LEAST_GROWTH, MOST_GROWTH = 0.25, 4.0  # of the flows that take up what full routes leave
LEAST_USE = 1e-15  # of a capacity, which bounds how far its price falls in one iteration
EMPTY_DRIVE_ODDS = -2.0  # doublings against an empty drive, all else being equal
SPARE_DRIVES = 12  # a zone considers its best empty drives: this many more than it has vehicles


def cooling(iterations: int, scale: float) -> list[float]:
    """The temperature of each iteration, where a trip is worth `scale`."""
    ratio = (_HOT / _COLD) ** (1 / max(1, iterations - 1))
    return [scale * _COLD * ratio**left for left in reversed(range(iterations))]
