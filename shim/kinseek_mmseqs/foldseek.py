"""The launcher `foldseek` runs this."""

from kinseek_mmseqs.main import FOLDSEEK, main

if __name__ == "__main__":
    main(FOLDSEEK)
