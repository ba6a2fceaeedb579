"""Curved cells: their maps, how they are made, and how far they lie from the true wall."""
