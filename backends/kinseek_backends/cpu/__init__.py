"""The CPU backend runs SIMD kernels on a thread pool."""

from collections.abc import Sequence

from kinseek.plugin import Backend, Kernels, Segments, Track, Workers


class CpuBackend(Backend):
    """Vector kernels on all cores: AVX-512, AVX2, SSE or NEON."""

    name = "cpu"
    priority = 10

    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        from kinseek_backends.cpu.kernels import CpuKernels

        return CpuKernels(targets, tracks, workers)
