"""What kinseek's own commands share with its imitations of other programs."""
