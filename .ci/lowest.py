"""Print pip constraints that hold each dependency at the lowest version that the project allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [line for extra in project["optional-dependencies"].values() for line in extra]
for line in project["dependencies"] + extras:
    if lowest := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line):
        print(f"{lowest[1]}=={lowest[2]}")
