"""Small dense linear algebra, conjugate gradients and the line search."""
