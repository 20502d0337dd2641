"""``learn``. Its entries are ``patterns``, ``reposing`` and ``templates``."""
