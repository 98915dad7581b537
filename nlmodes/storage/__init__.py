"""Saved families and reduced models. docs/files.md defines the format."""

from nlmodes.storage.files import load, save

__all__ = ["load", "save"]
