"""Checks that find the bugs in anyone's Stokes solver."""
