"""Whether this installation can train, found without importing anything slow."""

from importlib.util import find_spec


def missing_extra() -> str | None:
    """Say what has to be installed before a model can be trained, if anything."""
    missing = [module for module in ("torch", "onnx") if find_spec(module) is None]
    if not missing:
        return None
    return (
        f"retraining needs {' and '.join(missing)}: in mirec's folder, run pip install '.[train]', "
        "or use the image built with --target train"
    )
