"""Fails if some dependency has no licence that is fit for commercial use."""

import json
import re
import subprocess
import sys

ALLOWED = {
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Zlib",
}


def is_allowed(expression: str) -> bool:
    """Reads an SPDX expression from its innermost brackets outwards."""
    while inner := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(inner[0], "MIT" if is_allowed(inner[1]) else "other")
    choices = re.split(r" OR |/", expression.replace(" WITH LLVM-exception", ""))
    return any(all(name.strip() in ALLOWED for name in choice.split(" AND ")) for choice in choices)


def main() -> None:
    command = ["cargo", "metadata", "--format-version=1", "--locked"]
    packages = json.loads(subprocess.check_output(command))["packages"]
    unfit = [
        f"{package['name']} {package['version']}: {package['license']}"
        for package in packages
        if package["source"] and not is_allowed(package["license"] or "none")
    ]
    if unfit:
        sys.exit("these dependencies have no allowed licence:\n" + "\n".join(unfit))


if __name__ == "__main__":
    main()
