"""Loops that Numba compiles. Each works on eight rows at once, and has a twin in plain NumPy.

Loading Numba takes half a second, so the modules here are imported only when they are about to run.
"""

import os


def is_enabled() -> bool:
    """Numba's own switch leaves all the work to the twins."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"
