"""A loop is compiled once, wherever the package is installed, and only if it is needed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import daskmra

TINY_LOOP = """
import numpy as np
from daskmra.compiled.cache import loop
from daskmra.compiled.callee import amount

@loop
def add(values, total):
    total[0] = values.sum() + amount()

def run():
    add(np.ones(2), total := np.zeros(1))
    print("total", total[0])
"""
CALLEE = "from daskmra.compiled.cache import inner\n@inner\ndef amount():\n    return {}\n"


@pytest.fixture
def install(tmp_path):
    """A copy of the package beside which nothing can be cached, even by root, nor in the home."""
    folder = tmp_path / "site" / "daskmra"
    shutil.copytree(Path(daskmra.__file__).parent, folder, ignore=shutil.ignore_patterns("__py*"))
    (folder / "compiled" / "tiny.py").write_text(TINY_LOOP)
    (folder / "compiled" / "callee.py").write_text(CALLEE.format(1))
    (folder / "compiled" / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    return folder


def run(install):
    root = install.parents[1]
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    settings |= {"HOME": str(root / "home"), "TMPDIR": str(root / "tmp"), "NUMBA_DEBUG_CACHE": "1"}
    command = [sys.executable, "-c", "from daskmra.compiled.tiny import run; run()"]
    output = subprocess.check_output(command, cwd=install.parent, env=settings, text=True)
    return "loaded" if "data loaded" in output else "compiled", float(output.split()[-1])


def test_a_read_only_install_compiles_once_and_again_when_any_loop_changes(install):
    assert [run(install), run(install)] == [("compiled", 3), ("loaded", 3)]
    (install / "compiled" / "callee.py").write_text(CALLEE.format(5))
    assert run(install) == ("compiled", 7)


def test_a_cache_that_was_cut_short_is_made_anew(install, tmp_path):
    run(install)
    (code,) = (tmp_path / "tmp").rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:100])
    assert [run(install), run(install)] == [("compiled", 3), ("loaded", 3)]


def test_a_temporary_folder_that_others_can_write_is_not_used(install, tmp_path):
    shared = tmp_path / "tmp" / f"daskmra-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert run(install) == ("compiled", 3)
    assert not list(shared.iterdir())


def test_a_small_estimate_loads_no_slow_library():
    code = """
import sys, daskmra
daskmra.estimate(daskmra.simulate("f1", 200, n_samples=128, noise_std=1, seed=0))
print([name for name in ("numba", "scipy.signal", "scipy.stats") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_pass_loads_none_of_the_fits_and_leaves_them_their_cap_on_blas():
    code = """
import sys, numpy, threadpoolctl, daskmra
daskmra.summarize(numpy.eye(8))
assert not {"scipy.optimize", "h5py"} & set(sys.modules)
import daskmra.api.recover_signal, daskmra.execution
assert daskmra.api.recover_signal is daskmra.recover_signal and callable(daskmra.recover_signal)
with daskmra.execution.one_blas_thread():
    print({p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"})
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{1}"
