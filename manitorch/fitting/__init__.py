"""Choosing the templates. ``methods`` runs any method, on a ``budget`` and a ``training_set``."""
