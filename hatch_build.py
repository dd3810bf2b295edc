"""Compiles `mirec.kernels` when mirec is installed. If that fails, the install goes on without them."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_LIBRARY = "mirec/kernels/_compiled.abi3.so"
_SOURCES = "mirec/kernels/src/*.c"
_FLAGS = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-fPIC", "-fvisibility=hidden", "-Wall"]
_LINKING = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]


class CompileKernels(BuildHookInterface[Any]):
    """Builds the library in a temporary folder, or for an editable install in the package itself."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        library = Path(self.root if version == "editable" else self._scratch.name, _LIBRARY)
        library.parent.mkdir(parents=True, exist_ok=True)
        library.unlink(missing_ok=True)
        command = [
            *shlex.split(os.environ.get("CC", "cc")),
            *_FLAGS,
            *_LINKING,
            f"-I{sysconfig.get_path('include')}",
            *map(str, sorted(Path(self.root).glob(_SOURCES))),
            *("-lm", "-o", str(library)),
        ]
        try:
            subprocess.run(command, check=True)
            # A shared library links even if a symbol is missing, so only loading it shows that it works.
            subprocess.run([sys.executable, "-c", "import _compiled"], cwd=library.parent, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"mirec will use NumPy's kernels, since compiling failed: {error}")
            library.unlink(missing_ok=True)
            return
        if version != "editable":
            build_data["force_include"][str(library)] = _LIBRARY
            build_data["pure_python"] = False
            build_data["infer_tag"] = True

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
