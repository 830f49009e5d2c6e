"""Scoring new rows with a finished run."""
