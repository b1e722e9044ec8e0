"""The papers' coordinate descent methods, as published."""
