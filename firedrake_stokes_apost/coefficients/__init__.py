"""A problem's data on one mesh: formulas in UFL, the viscosity, the boundary's parts, and their quadrature."""
