"""A problem on one mesh: its data in UFL, the operator, the load, the divergence and the pressure."""
