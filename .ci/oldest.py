"""Print each lower bound in pyproject.toml as a constraint that pins it."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [each for listed in project["optional-dependencies"].values() for each in listed]
for requirement in dict.fromkeys([*project["dependencies"], *extras]):
    if bound := re.fullmatch(r"([\w-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
