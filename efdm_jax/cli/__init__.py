"""The `efdm` command. Each subcommand is a module with `define_flags` and `main`.

`main` gets the flags, and the --config.a.b arguments or, if the module sets `TAKES_PATHS`, those without a flag.
"""

import importlib
import logging
import os
import sys
from collections.abc import Sequence

from absl import flags

from efdm_jax import __version__
from efdm_jax.errors import EfdmError, unknown
from efdm_jax.tables.files import local_path

COMMANDS = {
    "train": "Train a model, or resume training one.",
    "sample": "Write new sets from a trained model.",
    "forecast": "Write sets for coming periods, from the events so far.",
    "score": "Say how likely, and how unusual, each set of a file is.",
    "evaluate": "Score a model and write its report.",
    "compare": "Score several runs on the same data side by side.",
    "inspect": "Print what train would read from the data.",
}
_LOCAL = ("workdir", "replay", "out", "report")  # the flags that name a run or an output
_USAGE = f"""Learn to generate point sets of varying size.

Usage: efdm COMMAND [FLAGS]

{os.linesep.join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())}

`efdm COMMAND --help` lists a command's flags. To see it all work:

  efdm train --workdir=runs/demo --config=synthetic
  efdm evaluate --workdir=runs/demo"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if not arguments:
        print(_USAGE, file=sys.stderr)
        return 2
    if arguments[0] in ("-h", "--help", "help", "--version"):
        print(__version__ if arguments[0] == "--version" else _USAGE)
        return 0

    logger, handler = logging.getLogger("efdm_jax"), logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # JAX and absl may each give the root logger a handler
    try:
        _run(arguments[0], arguments[1:])
    except (EfdmError, OSError) as error:
        print(f"efdm: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
    return 0


def _run(name: str, arguments: list[str]) -> None:
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    command = importlib.import_module(f"efdm_jax.cli.{name}")
    values = flags.FlagValues()
    values.set_gnu_getopt()
    command.define_flags(values)
    flags.DEFINE_multi_string(
        "plugin", [], "A .py file or a module of your own to run first, for efdm_jax.register", flag_values=values
    )
    if "--help" in arguments or "-h" in arguments:
        print(f"{command.__doc__}\n{values.get_help(include_special_flags=False).split(':', 1)[1].lstrip(os.linesep)}")
        return

    from efdm_jax.cli.process import join_cluster, load_plugin, prepare_process

    prepare_process()
    # Which --config.a.b flags exist depends on the config, so a command parses those once it has one.
    settings = [argument for argument in arguments if argument.startswith("--config.")] if "config" in values else []
    try:
        stray = values([name, *(argument for argument in arguments if argument not in settings)])[1:]
    except flags.UnrecognizedFlagError as error:
        raise unknown("flag", f"--{error.flagname}", (f"--{flag}" for flag in values)) from error
    except flags.Error as error:
        raise EfdmError(f"{str(error).splitlines()[0].rstrip('.')}. See `efdm {name} --help`.") from error
    takes_paths = getattr(command, "TAKES_PATHS", False)
    if stray and not takes_paths:
        raise EfdmError(
            f"The argument {stray[0]!r} belongs to no flag. Write flags as --name=value, and quote a pattern, "
            "as in --data='trips/*.csv'."
        )
    for path in (*stray, *(values[flag].value for flag in _LOCAL if flag in values)):
        local_path(path or "")
    if "cluster" in values:
        join_cluster(values.cluster)
    for plugin in values.plugin:
        load_plugin(plugin)
    command.main(values, stray if takes_paths else settings)
