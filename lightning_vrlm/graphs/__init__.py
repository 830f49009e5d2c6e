"""Mixing matrices: named ones, files, graphs that change, and their pictures."""
