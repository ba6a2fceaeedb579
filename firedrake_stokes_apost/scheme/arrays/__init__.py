"""The fast path: the operator of the paper's equations on straight cells, in NumPy. It compiles nothing."""
