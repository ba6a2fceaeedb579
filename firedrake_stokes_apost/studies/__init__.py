"""Verification studies, which run the loop and hand its records to the reports."""
