"""This package takes the command lines and the database files of MMseqs2 and Foldseek. It has no public names."""
