"""Process-wide settings, which the command line may make and the library must not."""

import contextlib
import ctypes
import gc
import importlib.util
import logging
import os
import re
import runpy
import sys

from absl import flags

from efdm_jax.errors import EfdmError
from efdm_jax.tables.files import cache_folder
from efdm_jax.training.cores import usable_cores

_MOST_CPU_DEVICES = 4
_CACHE_BYTES = 2**30
_OBJECTS_PER_COLLECTION = 50_000
_MALLOC_OPTIONS = {-1: 2**31 - 1, -4: 0}  # M_TRIM_THRESHOLD, M_MMAP_MAX


def prepare_process() -> None:
    """Call before JAX is imported. The user's own environment variables win."""
    if "jax" in sys.modules:
        return
    # The arrays are too small for XLA to spread one operation over cores, but it does run devices side by side.
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(usable_cores(), _MOST_CPU_DEVICES)))
    _keep_freed_memory()
    collect_less_often()
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):  # with no home to write to, each command compiles anew
            (folder := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
                os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
                # JAX caches nothing more once an entry lacks its time stamp, as one that a kill cut short does.
                for entry in folder.glob("*-cache"):
                    if not (stamp := entry.with_name(entry.name.removesuffix("cache") + "atime")).exists():
                        stamp.touch()
    # On many Intel CPUs, XLA logs pages of false errors for each program that it takes from the cache
    # (jax-ml/jax#38445). Real failures are raised as well. With an accelerator's plug-in, the log is worth more.
    if importlib.util.find_spec("jax_plugins") is None:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def collect_less_often() -> None:
    """Tracing makes millions of objects that live on. By default, a quarter of its time goes to looking them over."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)


def _keep_freed_memory() -> None:
    """XLA frees its scratch space after each call. glibc would hand a large one back, and fault it in again."""
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        with contextlib.suppress(AttributeError):  # musl has no such function
            for option, value in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, value)


def define_cluster_flag(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "cluster",
        None,
        "Work as one of several processes: `slurm`, or HOST:PORT,COUNT,INDEX with the address of process 0.",
        flag_values=values,
    )


def join_cluster(cluster: str | None) -> None:
    """Call before JAX is used. Only the first process goes on reporting."""
    if cluster is None:
        return
    import jax

    # If one process loads a program while another compiles it, their collectives or their autotuning hang.
    jax.config.update("jax_enable_compilation_cache", False)
    if cluster == "slurm":
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise EfdmError("--cluster=slurm needs a job step. Start the command with srun.")
        jax.distributed.initialize(cluster_detection_method="slurm", local_device_ids=_slurm_devices())
    elif (match := re.fullmatch(r"(.+:\d+),(\d+),(\d+)", cluster)) and int(match[3]) < int(match[2]):
        address = match[1]
        local = address.startswith(("localhost:", "127.0.0.1:"))  # then it is not opened to the network
        jax.distributed.initialize(
            address,
            int(match[2]),
            int(match[3]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address if local else None,
        )
    else:
        raise EfdmError(
            f"--cluster is {cluster!r}, but must be slurm, or HOST:PORT,COUNT,INDEX with INDEX below COUNT."
        )
    if jax.process_index():
        logging.getLogger("efdm_jax").setLevel(logging.ERROR)


def _slurm_devices() -> list[int] | None:
    """JAX gives a task the GPU of its rank on the node. That is wrong where the GPUs that it sees are all its own."""
    env = os.environ
    visible = [name for name in env.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    bound = "SLURM_GPUS_PER_TASK" in env or "gpu" in env.get("SLURM_TRES_PER_TASK", "") or len(visible) == 1
    alone = env.get("SLURM_NTASKS") == env.get("SLURM_STEP_NUM_NODES")
    return list(range(len(visible))) if visible and (bound or alone) and "JAX_LOCAL_DEVICE_IDS" not in env else None


def load_plugin(name: str) -> None:
    if name.endswith(".py"):
        if not os.path.isfile(path := os.path.expanduser(name)):
            raise EfdmError(f"There is no file {name}. --plugin takes a Python file, or the name of a module.")
        runpy.run_path(path)
        return
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise EfdmError(f"--plugin={name} cannot be imported: {error}. For a file, give its path with .py.") from error
