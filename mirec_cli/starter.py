"""The settings file that `mirec init` writes."""

from importlib.resources import files
from pathlib import Path

from mirec.errors import MirecError
from mirec.settings import load_settings


def write_starter(path: Path) -> Path:
    """Write the example settings to a new file, and create the empty model folder that they name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(files("mirec_cli").joinpath("starter.toml").read_bytes())
    except FileExistsError:
        raise MirecError(f"{path} already exists; name another file, or move that one away") from None
    # An empty folder tells `mirec check` that the model is not trained yet, and its path is not a typo.
    for feed in load_settings(path, environ={}).feeds.values():
        if feed.model and not feed.model.exists():
            feed.model.mkdir(parents=True)
    return path
