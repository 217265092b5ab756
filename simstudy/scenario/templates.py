"""Starting a user's scenario from a bundled one."""

import json
import re
import shutil
from pathlib import Path

from simstudy.errors import InputError, suggest
from simstudy.scenario.json_schema import json_schema
from simstudy.scenario.sources import bundled_scenarios

SCHEMA_FILE = "simstudy.schema.json"


def write_template(path: Path, like: str) -> None:
    """Copy the scenario with the printed tables that it names, replacing no file of the user's."""
    bundled = bundled_scenarios()
    if like not in bundled:
        raise InputError(f"there is no bundled scenario '{like}'{suggest(like, bundled)}")
    text = bundled[like].read_text(encoding="utf-8")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            raise InputError(f"{path} exists already, and is left as it is")
        path.write_text(f"# yaml-language-server: $schema={SCHEMA_FILE}\n{text}", encoding="utf-8")
        path.with_name(SCHEMA_FILE).write_text(json.dumps(json_schema(), indent=1))
        for table in re.findall(r"published/[\w-]+\.csv", text):
            if not (copy := path.parent / table).exists():
                copy.parent.mkdir(exist_ok=True)
                shutil.copyfile(bundled[like].parent / table, copy)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None
