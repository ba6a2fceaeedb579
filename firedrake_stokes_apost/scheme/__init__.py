"""The discrete equations on one mesh: the operator, the load, the divergence and the pressure."""
