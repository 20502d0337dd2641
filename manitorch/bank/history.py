"""The record of a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class History:
    """How a bank was fitted.

    Attributes:
        method: the method's name.
        errors: the training error at the start and after each iteration.
        measure: what ``errors`` holds, such as ``"mean squared distance"``.
        reason: why the fit stopped, such as ``"converged"`` or ``"iteration limit"``.
        signals: how many training signals the errors are over. It is fewer than were passed if
            the method worked on a subsample.
        tolerance: the registration error that the bank was built to, if any.
        coverage: the fraction of held-out signals within ``tolerance``.
    """

    method: str
    errors: tuple[float, ...] = ()
    measure: str = ""
    reason: str = "nothing to optimize"
    signals: int = 0
    tolerance: float | None = None
    coverage: float | None = None

    @property
    def iterations(self) -> int:
        """How many iterations ran."""
        return max(len(self.errors) - 1, 0)
