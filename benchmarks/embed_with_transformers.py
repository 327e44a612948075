"""Embed proteins with ESM-2 in plain PyTorch, and print the residues a second: REPOSITORY PROTEINS.fasta THREADS."""

import sys
import time
from pathlib import Path

import torch
import transformers

from sets import read_fasta


def main() -> None:
    repository, path, threads = sys.argv[1:]
    torch.set_num_threads(int(threads))
    tokenizer = transformers.AutoTokenizer.from_pretrained(repository)
    model = transformers.AutoModel.from_pretrained(repository, add_pooling_layer=False).eval()
    proteins, start = [residues for _, residues in read_fasta(Path(path))], time.perf_counter()
    with torch.inference_mode():
        for protein in proteins:
            model(**tokenizer(protein, return_tensors="pt"))
    print(sum(map(len, proteins)) / (time.perf_counter() - start))


if __name__ == "__main__":
    main()
