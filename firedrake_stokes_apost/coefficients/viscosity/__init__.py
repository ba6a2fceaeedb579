"""The viscosity on one mesh: as a field, on arrays, and as a law of the strain rate."""
