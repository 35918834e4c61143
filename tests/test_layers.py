import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_folder_has_its_place_in_the_import_contract():
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]["contracts"][0]
    placed = {name for layer in layers["layers"] for name in layer.split(" | ")} | {"jaxsysid.estimation"}
    for package in ("jaxsysid", "jaxsysid/estimation"):
        found = [*(ROOT / package).glob("*.py"), *(one.parent for one in (ROOT / package).glob("*/__init__.py"))]
        names = {f"{package.replace('/', '.')}.{one.stem}" for one in found if not one.stem.startswith("__")}
        assert names - placed == set()


def test_only_the_folders_of_readers_and_drawings_are_crowded():
    folders = [one.parent for one in (ROOT / "jaxsysid").rglob("__init__.py")]
    counts = {folder.name: len(list(folder.glob("*.py"))) for folder in folders if len(list(folder.glob("*.py"))) > 16}
    assert counts.keys() <= {"formats", "text", "drawing"}, counts
