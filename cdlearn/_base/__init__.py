"""What all estimators share: the course of a fit, its report, callbacks and saving."""
