"""``method="auto"``. Its entries are ``registration``, ``classification`` and ``tolerance``."""
