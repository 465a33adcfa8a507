"""Finding a config by name or by file."""

import importlib
import runpy
from pathlib import Path

from ml_collections import ConfigDict

from efdm_jax.errors import EfdmError, unknown

NAMES = ("synthetic", "bent", "events", "trips", "molecules", "qm9")


def find_config(spec: str) -> ConfigDict:
    """`spec` is NAME or FILE.py, with any options after a colon. A file is run, and must define `get_config`."""
    name, colon, options = spec.partition(".py:") if ".py:" in spec else (spec, "", "")
    if colon or name.endswith(".py"):
        path = Path(name + ".py" if colon else name)
        if not path.is_file():
            raise EfdmError(f"There is no config file {path}. Check the path, or use one of: {', '.join(NAMES)}.")
        get_config = runpy.run_path(str(path)).get("get_config")
        if get_config is None:
            raise EfdmError(f"{path} defines no get_config(). It must return a ConfigDict; see docs/configuration.md.")
    else:
        name, _, options = spec.partition(":")
        if name not in NAMES:
            raise unknown("config", name, NAMES)
        get_config = importlib.import_module(f"efdm_jax.configs.{name}").get_config
    config = get_config(options) if options else get_config()
    config.lock()
    return config
