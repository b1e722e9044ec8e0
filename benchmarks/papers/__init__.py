"""The papers' experiments, run through the public estimators.

Every module here that has a `reproduce(runs)` function is one paper.
"""
