"""Says so when a user's own file hides one of the packages that ddp is built from. Importing this runs the check."""

from importlib.util import find_spec
from pathlib import Path

for _name in ("cuts", "oracles"):
    _ours, _spec = Path(__file__).resolve().parents[1] / _name / "__init__.py", find_spec(_name)
    _found = _spec and (_spec.origin or next(iter(_spec.submodule_search_locations or ()), None))
    if _found and Path(_found).resolve() != _ours.resolve():
        raise ImportError(f"{_found} hides the package `{_name}`, which ddp needs. Rename it.", name=_name, path=_found)
