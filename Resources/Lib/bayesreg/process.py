"""Settings of the whole process, which a command or a worker may choose but a library may not."""

import atexit
import ctypes
import gc
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    # The idle threads of torch and of numpy would otherwise spin on the cores that the compiled loops need.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # The least: 2**4 cycles.
    if os.path.isdir("/sys/kernel/mm/transparent_hugepage"):  # Then a large tensor costs a page fault every 2 MB.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Importing torch makes a million objects, which the collector would search again and again, and once more at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":
        # Keep freed volumes for the next ones: memory fresh from the system costs a page fault every 4 kB.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
        mallopt(_M_ARENA_MAX, 1)  # What one thread has freed then serves the others too.
