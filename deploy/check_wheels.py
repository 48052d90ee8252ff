"""Checks that a 64-bit ARM gateway needs no compiler: python deploy/check_wheels.py [--python 3.11] [--glibc 2.36].

It has pip resolve the runtime dependencies, at the versions in constraints.txt, from wheels alone.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

CLONE = Path(__file__).resolve().parents[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default="3.11", help="the gateway's Python")
    parser.add_argument("--glibc", default="2.36", choices=[f"2.{n}" for n in range(17, 60)], metavar="2.N")
    parser.add_argument("--json", action="store_true", help="print one JSON document instead")
    options = parser.parse_args()

    wanted = tomllib.loads((CLONE / "pyproject.toml").read_text())["project"]["dependencies"]
    # pip does not take one manylinux tag to include the older ones.
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, int(options.glibc[2:]) + 1))]
    with tempfile.TemporaryDirectory() as unused:
        command = [sys.executable, "-m", "pip", "install", "--dry-run", "--quiet", "--disable-pip-version-check"]
        command += ["--report=-", "--ignore-installed", "--only-binary=:all:", f"--target={unused}"]
        command += [f"--python-version={options.python}", *(f"--platform={tag}_aarch64" for tag in tags)]
        command += [f"--constraint={CLONE / 'constraints.txt'}", *wanted]
        pip = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)

    passed = pip.returncode == 0
    found = json.loads(pip.stdout)["install"] if passed else []
    wheels = sorted((item["download_info"]["url"].rpartition("/")[2] for item in found), key=str.lower)
    if options.json:
        print(json.dumps({"passed": passed, "wheels": wheels}))
    elif passed:
        native = sum("aarch64" in wheel for wheel in wheels)
        print(*wheels, f"All {len(wheels)} have a wheel: {native} for aarch64, and the rest pure Python.", sep="\n")
    else:
        print("Failed. pip's message above names what it could not find.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
