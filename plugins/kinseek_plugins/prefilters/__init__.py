"""Plugins that pick candidates."""
