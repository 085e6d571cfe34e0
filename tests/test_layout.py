"""The direction of imports, and the public names and signatures.

docs/reference.md is the list that later releases must keep. After adding to the interface,
`python tests/test_layout.py` writes it anew; its diff should then hold additions only.
"""

import ast
import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import ddp

CHECKOUT = Path(__file__).resolve().parents[1]
PACKAGES = ["cuts", "oracles", "ddp", "problems"]
HEAD = """# Reference

Everything that `import ddp` gives, with the first lines of its documentation; `help()` has the rest. The modules of
`problems` each have a `model(...)` and, where they draw data, a seeded generator.
"""
SECTIONS = {
    "Modelling": ("ddp.modelling", "oracles.support"),
    "Graphs and processes": ("ddp.graphs", "ddp.processes"),
    "Ambiguity sets": ("oracles.reweighting", "oracles.robust", "oracles.wasserstein", "oracles.nested"),
    "Solving": ("ddp.engine",),
    "Policies": ("ddp.policies",),
    "Decision rules": ("ddp.rules",),
    "Plug-ins": ("oracles.protocols", "oracles.problem", "collections"),
    "Files": ("ddp.files",),
    "Tuning, benchmarks and plots": ("ddp.tuning", "ddp.bench", "ddp.plots"),
    "Errors": ("oracles.errors",),
}
#: Classes that users build. Of the others they only read attributes.
BUILT = {"Model", "Box", "Polyhedron", "Settings", "Answer", "Outcomes", "Moment", "Wasserstein", "Nested", "CVaR"}
BUILT |= {"Expectation", "Robust", "Entropic", "ModifiedChiSquared"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module or ""


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_run_one_way(package):
    later = PACKAGES[PACKAGES.index(package) + 1 :]
    for path in (CHECKOUT / package).rglob("*.py"):
        found = list(imports(path))
        assert not [name for name in found if name.split(".")[0] in later], path
        if package == "problems":
            assert not [name for name in found if name.startswith(("ddp.", "oracles", "cuts"))], path


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    named = [callable(p.default) and p.default is not p.empty for p in plain]
    plain = [p.replace(default=p.default.__name__) if call else p for p, call in zip(plain, named, strict=True)]
    return str(inspect.Signature(plain))


def summary(thing):
    text = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
    return f": {text}" if text and not text.startswith(getattr(thing, "__name__", "?") + "(") else ""


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith(("ddp", "oracles"))]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = dict.fromkeys([*fields, *getattr(kind, "_fields", ()), *(name for base in own for name in vars(base))])
    names = list(kind.__members__) if issubclass(kind, enum.Enum) else [n for n in names if not n.startswith("_")]
    methods = [name for name in names if inspect.isfunction(getattr(kind, name, None))]
    if attributes := [name for name in names if name not in methods and kind.__name__ not in BUILT - {"Model"}]:
        yield "  - " + ", ".join(f"`.{name}`" for name in attributes)
    for name in methods:
        yield f"  - `.{name}{signature(getattr(kind, name))}`{summary(getattr(kind, name))}"


def entry(name, thing):
    if inspect.isfunction(thing):
        return [f"- `{name}{signature(thing)}`{summary(thing)}"]
    if isinstance(thing, type) and name != "ddp.Oracle":
        return [f"- `{name}{signature(thing) if thing.__name__ in BUILT else ''}`{summary(thing)}", *members(thing)]
    return [f"- `{name}`"]


def reference():
    public = {f"ddp.{name}": getattr(ddp, name) for name in ddp.__all__}
    for name, module in [pair for pair in public.items() if inspect.ismodule(pair[1])]:
        public |= {f"{name}.{inner}": getattr(public.get(name), inner) for inner in module.__all__}
        del public[name]
    lines = [HEAD.rstrip()]
    for title, modules in SECTIONS.items():
        lines += ["", f"## {title}", ""]
        for name in [name for name, thing in public.items() if thing.__module__.startswith(modules)]:
            lines += entry(name, public.pop(name))
    assert not public
    return "\n".join(lines) + "\n"


def test_the_public_names_and_signatures_are_those_of_the_reference():
    assert reference() == (CHECKOUT / "docs" / "reference.md").read_text("utf-8")


def python(code, folder):
    code = f"import sys; sys.path.insert(1, {str(CHECKOUT)!r}); {code}"
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=False)


def test_importing_loads_no_heavy_extra(tmp_path):
    heavy = {"pandas", "matplotlib", "sklearn", "distributed", "gurobipy", "openpyxl"}
    assert python(f"import ddp; print(set(sys.modules) & {heavy})", tmp_path).stdout == "set()\n"


@pytest.mark.parametrize("name", ["cuts", "oracles"])
def test_a_file_that_hides_a_package_is_named(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("")
    assert f"{name}.py hides the package `{name}`" in python("import ddp", tmp_path).stderr


if __name__ == "__main__":
    (CHECKOUT / "docs" / "reference.md").write_text(reference(), "utf-8")
