"""The result of a fit: its templates and their matching, its history and its file."""

from manitorch.bank.bank import Bank, Match, calibrate, class_params, doubts, projected
from manitorch.bank.history import History

__all__ = ["Bank", "History", "Match", "calibrate", "class_params", "doubts", "projected"]
