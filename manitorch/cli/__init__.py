"""The ``manitorch`` command."""
