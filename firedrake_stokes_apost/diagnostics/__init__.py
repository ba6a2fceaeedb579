"""Checks of a solved flow. Each reports what may make its numbers wrong."""
