"""Families of several modes at once (section 3.7 of the paper)."""
