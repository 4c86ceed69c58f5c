"""Keeping freed memory in the process, where the C library would hand it back and ask for it again."""

import ctypes
import platform

#: The parameters of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_KEPT_BYTES = 512 * 2**20
_LARGEST_HEAP_BLOCK = 32 * 2**20  # the most that glibc allows


def keep_freed_memory() -> None:
    """A forecast makes and drops many arrays of some megabytes, and fresh pages for each took a quarter of its time.

    This holds for the whole process, so only a command may ask for it.
    """
    if platform.system() != "Linux" or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
    mallopt(_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
    mallopt(_ARENA_MAX, 1)  # a thread's own arena is trimmed whatever the threshold
