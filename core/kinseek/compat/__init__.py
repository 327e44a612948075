"""The imitations of other programs: their command lines, their files and their rules. No search depends on them."""
