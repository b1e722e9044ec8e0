"""Data, reference objectives and the table of estimators."""
