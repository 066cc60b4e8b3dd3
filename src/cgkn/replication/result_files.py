"""The workflow's CSV and JSON files, which carry a format version."""

import json
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cgkn.io.writing.atomic import write_text
from cgkn.io.writing.results import write_csv

FORMAT_VERSION = 1


def write_results(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    write_csv(table.assign(format_version=FORMAT_VERSION), path)


def write_facts(facts: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    versioned = {"format_version": FORMAT_VERSION, **facts}
    write_text(path, json.dumps(versioned, indent=1, ensure_ascii=False) + "\n")
