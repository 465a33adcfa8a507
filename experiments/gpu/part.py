"""One part, in this process: python -m experiments.gpu.part NAME FOLDER [tiny]. It prints lines of JSON."""

import importlib
import json
import sys
from pathlib import Path

from efdm_jax.cli.process import prepare_process

if __name__ == "__main__":
    prepare_process()
    (family, _, kind), folder, tiny = sys.argv[1].partition("-"), Path(sys.argv[2]), "tiny" in sys.argv[3:]
    module = importlib.import_module("experiments.gpu." + {"check": "checks", "torch": "peer"}.get(family, "rates"))
    for facts in module.facts(kind or family, folder, tiny):
        print(json.dumps(facts), flush=True)
