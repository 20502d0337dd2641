"""How two signals are compared: features, mask, normalization and free phase."""
