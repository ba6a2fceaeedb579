"""The fast path: the operator of the paper's equations on straight cells, from tables of the reference cell."""
