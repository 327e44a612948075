"""These patterns match the first line of the formats that hold multiple alignments and nothing else."""

STOCKHOLM = r"(?i:# STOCKHOLM)"
HHM = r"HHsearch"
CLUSTAL = r"CLUSTAL\b|CLUSTAL[WXO]|(?:MUSCLE|PROBCONS|MSAPROBS|Kalign|Biopython|MAFFT|T-COFFEE) .*(?i:alignment)"
PHYLIP = r"\d+[ \t]+\d+(?:[ \t]+[A-Za-z])*[ \t]*(?:[\r\n]|$)"
ALIGNMENT_START = rf"[\s\0]*+(?:{STOCKHOLM}|{HHM}|{CLUSTAL}|{PHYLIP})".encode()
