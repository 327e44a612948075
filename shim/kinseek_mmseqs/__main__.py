"""The launcher `mmseqs` runs this."""

from kinseek_mmseqs.main import main

main()
