"""The tests, laid out like the package. `support` holds what they share."""
