"""The loop that fits every smooth loss, over the steps and certificates of `fit`."""
