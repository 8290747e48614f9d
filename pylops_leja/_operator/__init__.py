"""Functions of Q applied to vectors, and the operator that wraps the logarithm."""
