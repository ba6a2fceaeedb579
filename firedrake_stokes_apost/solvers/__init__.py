"""How the scheme is solved."""
