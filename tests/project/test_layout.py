"""The layout that docs/architecture.md describes, and its recipe for a solver."""

import ast
import math
import re

import pytest
from scipy.special import lambertw

from benchmarks.startup import Install
from gemuot_torch.core.settings import SOLVERS
from tests.project.test_docs import ROOT, samples

PACKAGE, PAGE = ROOT / "gemuot_torch", ROOT / "docs/architecture.md"
FOLDERS = ["core", "costs", "problem", "solution", "solvers", "autodiff", "api", "nn"]
FILES = sorted(path for folder in FOLDERS for path in (PACKAGE / folder).rglob("*.py"))


def used_modules(source):
    """The package's modules that some code imports, in any way and anywhere, without the package's name."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("load", "import_module"):
            literals = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
            prefix = "gemuot_torch." * (ast.unparse(node.func) == "load")
            names = [prefix + text for text in literals if isinstance(text, str) and text[-1] != "."]
        yield from (name.partition(".")[2] for name in names if name.split(".")[0] == "gemuot_torch")


def test_every_way_of_importing_is_seen():
    source = "import gemuot_torch.nn\ndef f():\n from gemuot_torch import api\n load('a.b' if f else 'c')"
    assert set(used_modules(source)) == {"nn", "api", "a.b", "c"}


def test_there_are_eight_folders_in_the_package_the_tests_and_the_page():
    entries = {path.name for path in PACKAGE.iterdir() if path.is_file() or any(path.glob("*.py"))}
    assert entries == {*FOLDERS, "__init__.py", "penalties.py", "py.typed"}
    assert all(any((ROOT / "tests" / folder).glob("test_*.py")) for folder in FOLDERS)
    assert re.findall(r"^\| `(\w+)/` \|", PAGE.read_text("utf-8"), re.MULTILINE) == FOLDERS


def test_a_folder_imports_only_from_itself_and_those_before_it():
    for path in FILES:
        own = FOLDERS.index(path.relative_to(PACKAGE).parts[0])
        used = {name.split(".")[0] for name in used_modules(path.read_text("utf-8"))}
        assert used <= set(FOLDERS[: own + 1]), path
    assert {module.split(".")[0] for module, _ in SOLVERS.values()} == {"solvers"}


def test_no_code_outside_costs_asks_which_form_a_cost_has():
    asks = re.compile(r"isinstance\([^)]*\b(\w+Cost|\w+Source|PairCosts|PointCloud)\b|\bcost\.metric\b")
    outside = [path for path in FILES if PACKAGE / "costs" not in path.parents]
    assert [path for path in outside if asks.search(path.read_text("utf-8"))] == []


def test_the_page_names_only_files_that_exist():
    files = [path.as_posix() for path in (*PACKAGE.rglob("*.py"), *(ROOT / "tests").rglob("*.py"))]
    named = set(re.findall(r"`([\w/]+\.py)`", PAGE.read_text("utf-8"))) - {"solvers/descent.py"}
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []


USES_DESCENT = """
import json, math, pickle, torch
from gemuot_torch import UOTLoss, solve
options = {"tau": 1.0, "eta": 0.5, "method": "descent", "rtol": 1e-12}
cost = torch.tensor([[1.0]], dtype=torch.float64, requires_grad=True)
solution = pickle.loads(pickle.dumps(solve(cost, **options)))
UOTLoss(metric="precomputed", **options)(cost).backward()
mapped = torch.vmap(lambda own: solve(own, **options).value)(cost.detach().expand(2, 1, 1))
print(json.dumps([solution.method, solution.value.item(), cost.grad.item(), mapped.tolist()]))
"""


@pytest.mark.standalone
def test_the_pages_recipe_makes_a_solver_that_solve_and_the_loss_reach(tmp_path, monkeypatch):
    install = Install(tmp_path)
    (install.package / "solvers/descent.py").write_text(samples(PAGE)[0], "utf-8")
    line = re.search(r'^ +"descent": .*\n', PAGE.read_text("utf-8"), re.MULTILINE)[0]
    settings = install.package / "core/settings.py"
    settings.write_text(settings.read_text("utf-8").replace("SOLVERS = {\n", "SOLVERS = {\n" + line), "utf-8")
    monkeypatch.setenv("GEMUOT_KERNELS", "torch")  # The copy has no compiled kernels.
    method, value, gradient, mapped = install.run(USES_DESCENT)
    # One pair moves the mass X with 1 + 2 log X + X = 0.
    mass = 2 * lambertw(math.exp(-0.5) / 2).real
    assert method == "descent"
    assert gradient == pytest.approx(mass)
    assert [value, *mapped] == pytest.approx(
        [mass + 2 * (mass * math.log(mass) - mass + 1) + mass**2 / 2] * 3
    )
