"""JAX's cache of compiled programs, in the user's cache folder. Only the commands switch it on."""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MOST_BYTES = 300_000_000
_FAILURES = "Error (reading|writing) persistent compilation cache"


def _processor() -> str:
    """A home folder may be shared by machines that cannot run each other's programs."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        return next((line for line in file if line.startswith(("flags", "Features"))), "")
    return platform.processor()


def _private_folder() -> Path | None:
    """None if there can be none. The cache holds programs, so nobody else may write to it."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "vrjax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
            return None
        if os.name == "posix" and folder.stat().st_mode & 0o077:
            if folder.stat().st_mode & 0o022:
                shutil.rmtree(folder / "programs", ignore_errors=True)
            folder.chmod(folder.stat().st_mode & 0o700)
    except (OSError, RuntimeError):
        return None
    return folder / "programs"


def _prune(folder: Path) -> None:
    """Remove what was used longest ago, down to the limit."""
    files = []
    for file in folder.rglob("*"):  # a GPU's autotuning results lie a level deeper
        with contextlib.suppress(OSError):  # another command may have removed it
            about = file.lstat()
            if not file.is_dir():
                files.append((max(about.st_atime, about.st_mtime), about.st_size, file))
    total = 0
    for _, size, file in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    is_off = not wanted or os.environ.get("VRJAX_NO_CACHE", "0") not in ("", "0")
    if is_off or jax.config.values["jax_compilation_cache_dir"] or not (folder := _private_folder()):
        yield
        return
    own = folder / hashlib.sha256((platform.machine() + _processor()).encode()).hexdigest()[:12]
    settings = {
        "jax_compilation_cache_dir": str(own),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_traceback_in_locations_limit": 0,  # each operation's source lines are slow to write, and go unread
    }
    before = {name: jax.config.values[name] for name in settings}
    show = warnings.showwarning

    def on_warning(message: Any, *rest: Any, **named: Any) -> None:
        """JAX compiles afresh what it cannot read, but would never replace the damaged entry."""
        if not re.match(_FAILURES, str(message)):
            show(message, *rest, **named)
        elif entry := re.search(r"reading .* for '(\w+)'", str(message)):
            with contextlib.suppress(OSError):
                for file in own.glob(f"{entry[1]}-*"):
                    file.unlink()

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAILURES)
        warnings.showwarning = on_warning
        apply(settings)
        try:
            yield
        finally:
            apply(before)
            _prune(folder)
