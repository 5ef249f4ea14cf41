"""Print each dependency pinned to the lowest version that pyproject.toml declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [each for name in ("root", "sheets", "tables", "zarr") for each in project["optional-dependencies"][name]]
print("\n".join(each.replace(">=", "==") for each in project["dependencies"] + extras))
