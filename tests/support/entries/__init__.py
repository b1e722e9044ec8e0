"""A module for each family of estimators, with its objective and its `ENTRIES`."""
