"""Plugins that align candidates."""
