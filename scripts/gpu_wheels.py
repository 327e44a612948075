"""Take kinseek's dependencies to a GPU node that has no network. Unpacking needs only the standard library."""

import argparse
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
ON_THE_NODE = {"h5py", "llvmlite", "numba", "numpy"}
"""The node's Python has these, and CuPy and pytest. They are too large to carry."""
FOR_THE_TESTS = ["biopython", "hypothesis"]
PLATFORMS = ["manylinux2014_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in range(17, 29))]


def _name(text: str) -> str:
    """Return the package that a requirement or a wheel's file name starts with."""
    return re.split(r"-\d|[^\w.-]", text)[0].lower()


def download(folder: Path, python: str) -> None:
    if any(folder.glob("*.whl")):
        sys.exit(f"{folder}: has wheels already, which might be of other versions; name an empty folder")
    wanted = [each for each in PROJECT["dependencies"] if _name(each) not in ON_THE_NODE] + FOR_THE_TESTS
    options = ["--quiet", "--only-binary=:all:", f"--python-version={python}", f"--dest={folder}"]
    options += [f"--platform={platform}" for platform in PLATFORMS]
    if subprocess.run([sys.executable, "-m", "pip", "download", *options, *wanted]).returncode:
        sys.exit(f"pip could not download the wheels for Python {python}")
    for wheel in folder.glob("*.whl"):
        if _name(wheel.name) in ON_THE_NODE:
            wheel.unlink()
    sizes = [wheel.stat().st_size for wheel in folder.glob("*.whl")]
    print(f"{folder}: {len(sizes)} wheels, {sum(sizes) / 1e6:.1f} MB")


def unpack(folder: Path, site: Path) -> None:
    """Fill `site` with the wheels' packages, and with the entry points by which kinseek finds its plugins."""
    if not (wheels := sorted(folder.glob("*.whl"))):
        sys.exit(f"{folder}: has no wheels; `python scripts/gpu_wheels.py download {folder}` gets them")
    for wheel in wheels:
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(site)
    (facts := site / "kinseek-0.dist-info").mkdir()
    (facts / "METADATA").write_text("Metadata-Version: 2.1\nName: kinseek\nVersion: 0\n")
    entries = (f"{name} = {value}\n" for name, value in PROJECT["entry-points"]["kinseek"].items())
    (facts / "entry_points.txt").write_text("[kinseek]\n" + "".join(entries))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    downloading = commands.add_parser("download", help="Fill a folder with wheels, on a machine that has a network.")
    downloading.add_argument("folder", type=Path)
    downloading.add_argument("--python", default="3.12", help="The version of the node's Python.")
    unpacking = commands.add_parser("unpack", help="Make a folder for PYTHONPATH of them, as scripts/test-gpu does.")
    unpacking.add_argument("folder", type=Path)
    unpacking.add_argument("site", type=Path)
    args = parser.parse_args()
    if args.command == "download":
        download(args.folder, args.python)
    else:
        unpack(args.folder, args.site)


if __name__ == "__main__":
    main()
