"""Where a grid's cells and a comparison's drives run: in this process, or as Ray tasks."""

import logging
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from gold_seg.errors import Interrupted, ModelError, UserError

logger = logging.getLogger(__name__)
Jobs = Mapping[str, Callable[[], Any]]
#: Yields each job's name with its result or its `Failure`, as they finish.
Workers = Callable[[Jobs], Iterator[tuple[str, Any]]]
RETRIES = 3
#: The release whose private names `_keep_private` is tested on. The `ray` extra pins the same.
LOCAL_RAY = "2.61"


@dataclass
class Failure:
    """`details` is the traceback of anything but a user's mistake."""

    message: str
    details: str = ""


@dataclass
class Cluster:
    """Ray's address, and what each job reserves. Without `gpus`, that is one GPU if any node has one."""

    address: str
    cpus: int = 1
    gpus: float | None = None

    def __post_init__(self) -> None:
        if self.cpus < 1 or not (0 <= (self.gpus or 0) <= 1):
            given = f"--cpus {self.cpus}" if self.cpus < 1 else f"--gpus {self.gpus:g}"
            raise UserError(f"A job takes --cpus from 1 on and --gpus from 0 to 1, not {given}.")


def in_process(jobs: Jobs) -> Iterator[tuple[str, Any]]:
    for name, job in jobs.items():
        yield name, _attempt(job)


@contextmanager
def on_ray(cluster: Cluster) -> Iterator[Workers]:
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, RAY_USAGE_STATS_ENABLED="0"))
        try:
            import ray
        except ImportError:
            raise UserError("--ray needs Ray. Install it with `pip install '.[ray]'`.") from None
        options = _keep_private(stack, ray.__version__) if cluster.address == "local" else {}
        if threading.current_thread() is threading.main_thread():
            # Ray leaves a handler of its own behind, which exits with another status.
            stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        stack.callback(ray.shutdown)
        try:
            ray.init(cluster.address, logging_level=logging.WARNING, **options)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise UserError(f"--ray {cluster.address}: Ray could not be reached: {error}") from error
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        gpus = int(any(each.get("GPU", 0) >= 1 for each in nodes)) if cluster.gpus is None else cluster.gpus
        if gpus and cluster.gpus is None:
            logger.warning("Each job reserves a GPU. --gpus 0.5 puts two jobs on one, and --gpus 0 uses CPUs alone.")
        if not any(each.get("CPU", 0) >= cluster.cpus and each.get("GPU", 0) >= gpus for each in nodes):
            lack = f"No node has the {cluster.cpus} CPUs and {gpus:g} GPUs that a job reserves."
            if cluster.address == "local":
                raise UserError(f"{lack} Lower --cpus or --gpus.")
            logger.warning("%s The jobs wait for one to join.", lack)
        task = ray.remote(num_cpus=cluster.cpus, num_gpus=gpus, max_retries=RETRIES)(_attempt_on_worker)
        yield partial(_as_tasks, task, bool(gpus))


def _keep_private(stack: ExitStack, version: str) -> dict[str, Any]:
    """Keep an instance of our own off the network. Ray has no public switch for that, so this holds for one release."""
    if not version.startswith(f"{LOCAL_RAY}."):
        raise UserError(
            f"--ray local needs Ray {LOCAL_RAY}, the release that it is known to keep off the network, and this is "
            f"{version}. Run `pip install 'ray=={LOCAL_RAY}.*'`, or start Ray yourself and pass --ray auto."
        )
    # It binds to the loopback address when it takes clusters to be unsupported, as on macOS.
    stack.enter_context(mock.patch.dict(os.environ, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"))
    stack.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
    # Even with the dashboard and usage statistics off, that server asks the clouds' metadata services where it is.
    stack.enter_context(mock.patch("ray._private.node.Node.start_api_server"))
    # So does the search for a TPU's name.
    return {"include_dashboard": False, "resources": {"TPU": 0}}


def _as_tasks(task: Any, has_gpu: bool, jobs: Jobs) -> Iterator[tuple[str, Any]]:
    import ray

    names = {task.remote(job, Path.cwd(), has_gpu): name for name, job in jobs.items()}
    while names:
        (finished,), _ = ray.wait(list(names))
        try:
            result = ray.get(finished)
        except ray.exceptions.RayError as error:
            result = Failure(f"Ray gave it up: {type(error).__name__}", str(error))
        yield names.pop(finished), result


def _attempt_on_worker(job: Callable[[], Any], folder: Path, has_gpu: bool) -> Any:
    if not has_gpu:
        # Ray shows every GPU to a task that reserved none, and all such jobs would crowd onto the first.
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    # Relative paths mean what they mean on the driver, where a node has that folder.
    with suppress(OSError):
        os.chdir(folder)
    try:
        return _attempt(job)
    except Interrupted:
        # The worker was told to stop. Ray retries the task of a worker that exits.
        raise SystemExit(1) from None


def _attempt(job: Callable[[], Any]) -> Any:
    try:
        return job()
    except UserError as error:
        return Failure(str(error), traceback.format_exc() if isinstance(error, ModelError) else "")
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())
