"""What the modules with scikit-learn's signatures share."""
