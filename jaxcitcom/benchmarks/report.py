"""What a benchmark reports."""

import math
from typing import Any, NamedTuple


class Row(NamedTuple):
    """One computed quantity beside its reference. `error` is in the measure that `tolerance` bounds."""

    quantity: str
    value: float
    reference: float
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """False also for an error that is not a number."""
        return bool(abs(self.error) <= self.tolerance)


def reported(quantity: str, value: Any, reference: float = math.nan) -> Row:
    """A row with no tolerance, which only has to be a number."""
    return Row(quantity, value, reference, 0 * value, math.inf)
