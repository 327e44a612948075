"""Kernels are plain Python functions over flat arrays, compiled with portable SIMD. See docs/kernels.md."""

from kinseek.base.arrays import Array
from kinseek.jit import simd
from kinseek.jit.dispatch import aligned_empty, kernel

__all__ = ["Array", "aligned_empty", "kernel", "simd"]
