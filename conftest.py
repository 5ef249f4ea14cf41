"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from importlib import import_module
from importlib.metadata import version

import pytest

# The suite compiles hundreds of small programs and runs each briefly, so it skips optimisation.
_flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false"  # later releases crash on this one
os.environ.setdefault("XLA_FLAGS", _flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ["VRJAX_NO_CACHE"] = "1"
gc.set_threshold(100_000)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="session")
def _optimised_tracker():
    """Its loop runs five times as fast that way, and takes hardly longer to compile."""
    module = import_module("vrjax.tracking.track")
    static, options = ("scattering", "corners", "tile", "unrolled"), {"xla_backend_optimization_level": 2}
    module.cross = jax.jit(module.cross.__wrapped__, static_argnames=static, compiler_options=options)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
