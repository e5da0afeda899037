"""Helpers that every layer uses, in a module for each subject."""
