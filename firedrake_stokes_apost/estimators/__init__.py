"""How large the error is: estimated from residuals, bounded, or measured against an exact solution."""
