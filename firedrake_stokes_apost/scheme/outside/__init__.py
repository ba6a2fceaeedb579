"""The velocity and the pressure of someone else's solver, as a flow."""
