"""How each library is asked to solve a `Spec`, and the options that are worth trying."""
