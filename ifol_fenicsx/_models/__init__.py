"""What is learned, and what it is evaluated with. This code is NumPy and JAX alone."""
