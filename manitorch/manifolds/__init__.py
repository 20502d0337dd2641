"""Families of signals: the base class and the built-in kinds. Algorithms use ``model``."""
