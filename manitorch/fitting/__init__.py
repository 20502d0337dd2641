"""Choosing the samples. ``methods`` runs any of them, on a ``budget`` and a training set."""
