"""How much of the price on `crowding` before a capacity drop is left, as it fades in training."""

_FADED = 0.7  # the share of a run after which the true cost alone is learned


def caution_left(weight: float, done: int, steps: int) -> float:
    return weight * max(0.0, 1 - done / (_FADED * steps))
