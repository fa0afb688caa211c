"""What the peers that are compiled from C share."""

import subprocess
from pathlib import Path


def compile_library(source: Path) -> str:
    """Compile a file with `gcc -O2`, and return the path of the shared library."""
    library = str(source.with_suffix(".so"))
    subprocess.run(
        ["gcc", "-O2", "-fPIC", "-shared", str(source), "-o", library, "-lm"], check=True
    )
    return library
