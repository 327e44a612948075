"""Run a graph in ONNX Runtime: in 8 bits on the calling thread, or in floats on a GPU."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import cached, import_optional
from kinseek_alphabets.esm.checkpoints import EXTRA
from kinseek_alphabets.esm.encoder import TOKENS, tokens_of
from kinseek_alphabets.esm.graph import Graph
from kinseek_alphabets.esm.windows import in_windows

_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_ONLY_FATAL_ERRORS = 4
_log = logging.getLogger("kinseek")


class Network:
    """This maps a protein's letters to a row of outputs for each. Threads may share it."""

    def __init__(self, serialized: Callable[[bool], bytes], device: str) -> None:
        """`serialized` returns the model, in 8 bits if its argument is true. The device is auto, cpu or cuda."""
        on_gpu = device != "cpu" and _has_gpu()
        if device == "cuda" and not on_gpu:
            raise OptionError("--esm-device cuda needs an NVIDIA GPU, and onnxruntime-gpu in place of onnxruntime")
        self._session = _session(serialized(False), _CUDA) if on_gpu else cpu_session(serialized(True))
        _log.debug("ESM-2 runs on the %s", "GPU" if on_gpu else "CPU, in 8 bits")

    def __call__(self, letters: Array) -> Array:
        # Each window runs alone, so its rows depend on no other query, and need no padding.
        return in_windows(lambda window: self._session.run(None, {TOKENS: tokens_of(window)})[0][0], letters)


def cpu_session(model: bytes) -> Any:
    return _session(model, _CPU, unsigned_weights=_byte_products_overflow())


def _session(model: bytes, provider: str, unsigned_weights: bool = False) -> Any:
    runtime = import_optional("onnxruntime", EXTRA)
    runtime.set_default_logger_severity(_ONLY_FATAL_ERRORS)
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1  # The search's own threads each run a protein.
    options.enable_mem_pattern = False  # It would keep a plan for every length.
    options.add_session_config_entry("session.x64quantprecision", str(int(unsigned_weights)))
    return runtime.InferenceSession(model, options, [provider], enable_fallback=0)


@functools.cache
def _has_gpu() -> bool:
    """Return whether ONNX Runtime was built for CUDA, and finds its libraries and a device."""
    runtime = import_optional("onnxruntime", EXTRA)
    if _CUDA not in runtime.get_available_providers():
        return False
    try:
        runtime.preload_dlls()
        return _CUDA in _session(_probe(), _CUDA).get_providers()
    except Exception as error:  # ONNX Runtime's errors have no common class.
        _log.debug("ONNX Runtime cannot use a GPU: %s", error)
        return False


@functools.cache
def _byte_products_overflow() -> bool:
    """Return whether this processor adds products of signed bytes in 16 bits, as x86 does without VNNI.

    ONNX Runtime must then take the weights as unsigned, which gives the same sums more slowly.
    """
    (sums,) = _session(_probe(), _CPU).run(None, {"ones": np.ones((8, 64), np.float32)})
    return not np.allclose(sums, 64, rtol=0.01)


def _probe() -> bytes:
    """Return a model that adds up each 64 of its inputs, with the largest weights that 8 bits hold."""

    def build() -> bytes:
        graph = Graph()
        return graph.serialized({"ones": np.float32}, graph.linear_in_bytes("ones", np.ones((16, 64), np.float32)))

    return cached("esm-probe", b"1", build)
