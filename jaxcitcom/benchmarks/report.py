"""What a benchmark reports."""

import math
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxcitcom.arrays import RealNumber


class Row(NamedTuple):
    """One computed quantity beside its reference. `error` is in the measure that `tolerance` bounds."""

    quantity: str
    value: "RealNumber"
    reference: float
    error: "RealNumber"
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether the error's size is within the tolerance. An error that is not a number fails."""
        return bool(abs(self.error) <= self.tolerance)  # type: ignore[operator]

    @property
    def judged(self) -> bool:
        """Whether the row has a tolerance. One without it shows a figure, and is no evidence of accuracy."""
        return self.tolerance < math.inf


def reported(quantity: str, value: "RealNumber", reference: float = math.nan) -> Row:
    """A row that shows a figure and has no tolerance. It fails only if its value is not a number."""
    return Row(quantity, value, reference, 0 * value, math.inf)
