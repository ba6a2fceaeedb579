"""Marking, the adaptive loop, and the records and rates of its steps."""
