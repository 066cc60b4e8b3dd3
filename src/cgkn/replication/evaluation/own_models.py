"""A user's model class, from the file that the config names."""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

from cgkn.errors import CGKNError, nearest
from cgkn.models.base import DynamicalModel
from cgkn.models.build import check_model_class


def import_model_class(location: Sequence[str] | None) -> type[DynamicalModel] | None:
    """`location` is a Python file and a name in it. The file may import its neighbours."""
    if location is None:
        return None
    file, name = location
    spec = importlib.util.spec_from_file_location("cgkn_own_models", file)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    sys.path.append(str(Path(file).resolve().parent))
    spec.loader.exec_module(module)
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise CGKNError(f"{file} has no class {name}. {nearest(name, classes, 'Define it there.')}")
    return check_model_class(classes[name])
