"""The command lines and the database files of MMseqs2 and Foldseek."""
