"""The result of a fit: its templates, matching against them, its history and its file."""

from manitorch.bank.bank import Bank, calibrate, class_params, matcher_of
from manitorch.bank.history import History
from manitorch.bank.matcher import Match

__all__ = ["Bank", "History", "Match", "calibrate", "class_params", "matcher_of"]
