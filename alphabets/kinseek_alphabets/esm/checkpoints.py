"""The published weights of ESM-2: where they come from, and how they are checked."""

import hashlib
import logging
from pathlib import Path
from typing import NamedTuple

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import import_optional

EXTRA = "esm"
FILE_NAME = "model.safetensors"
_log = logging.getLogger("kinseek")


class Checkpoint(NamedTuple):
    repository: str
    """This is its name on the Hugging Face hub."""
    revision: str
    sha256: str
    megabytes: int
    depth: int
    width: int


CHECKPOINTS = {
    "8m": Checkpoint(
        "facebook/esm2_t6_8M_UR50D",
        "c731040fcd8d73dceaa04b0a8e6329b345b0f5df",
        "24c5fa474c48f3b754b86efe752d5f189d2bcd88190fa2270fc92b2ef3034189",
        megabytes=31,
        depth=6,
        width=320,
    ),
    "35m": Checkpoint(
        "facebook/esm2_t12_35M_UR50D",
        "6fbf070e65b0b7291e7bbcd451118c216cff79d8",
        "e35647818e0e064351d4531ed480d225a002567b4b2b93ad3a9246d753150fc0",
        megabytes=136,
        depth=12,
        width=480,
    ),
    "150m": Checkpoint(
        "facebook/esm2_t30_150M_UR50D",
        "a695f6045e2e32885fa60af20c13cb35398ce30c",
        "c3f1da8aea53bddd32c246c86168c23b9fd72341fb9db9a94436f855f5053566",
        megabytes=595,
        depth=30,
        width=640,
    ),
}


def load_weights(checkpoint: Checkpoint, folder: str | None) -> dict[str, Array]:
    """Return the weights by name, from the folder or else from the hub."""
    return import_optional("safetensors.numpy", EXTRA).load_file(checked_file(checkpoint, folder))


def checked_file(checkpoint: Checkpoint, folder: str | None) -> Path:
    """Return the path of the weights, if they are the ones that the heads were trained on."""
    path = Path(folder) if folder else _downloaded(checkpoint)
    path = path if path.is_file() else path / FILE_NAME
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise OptionError(f"{path}: {error.strerror}; {_advice(checkpoint)}") from None
    if digest == checkpoint.sha256:
        return path
    for size, other in CHECKPOINTS.items():
        if digest == other.sha256:
            raise OptionError(f"{path}: is {other.repository}, which needs --esm-size {size}")
    raise OptionError(f"{path}: does not have the SHA-256 of {checkpoint.repository}; delete it, and download it again")


def _downloaded(checkpoint: Checkpoint) -> Path:
    """Return the file in the hub client's cache. The client asks the network only if it is not there."""
    hub = import_optional("huggingface_hub", EXTRA)
    wanted = {"repo_id": checkpoint.repository, "filename": FILE_NAME, "revision": checkpoint.revision}
    if isinstance(path := hub.try_to_load_from_cache(**wanted), str):
        return Path(path)
    _log.info("downloading %s (%d MB) from the Hugging Face hub", checkpoint.repository, checkpoint.megabytes)
    try:
        return Path(hub.hf_hub_download(**wanted))
    except Exception as error:  # The kinds depend on the HTTP library of the client's version.
        cause = str(error).strip().partition("\n")[0].partition(". ")[0] or type(error).__name__
        raise OptionError(f"cannot download {checkpoint.repository}: {cause}; {_advice(checkpoint)}") from error


def _advice(checkpoint: Checkpoint) -> str:
    command = f"hf download {checkpoint.repository} {FILE_NAME} --local-dir FOLDER"
    return f"on a machine with network, run `{command}`, and then give --esm-folder FOLDER"
