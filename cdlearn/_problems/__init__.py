"""Each model's objective, dual and certificate, and the data they are posed on."""
