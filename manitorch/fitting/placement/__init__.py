"""``method="auto"`` for one manifold. ``registration`` and ``tolerance`` both run ``lloyd``."""
