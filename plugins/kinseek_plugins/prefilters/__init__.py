"""These plugins pick candidates."""
