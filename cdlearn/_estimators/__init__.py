"""The scikit-learn face: parameters, the input gate and fitted attributes."""
