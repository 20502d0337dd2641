"""``learn``. Its entries are ``patterns``, ``examples`` and ``templates``."""
