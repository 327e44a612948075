"""Plugins that write hits."""
