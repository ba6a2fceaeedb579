"""Finite elements on the reference cell, as tables of numbers. Nothing here sees a mesh."""
