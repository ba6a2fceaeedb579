"""The conforming reconstruction, and the error bound that has no unknown constant."""
