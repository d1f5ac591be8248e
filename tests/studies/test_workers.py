"""What Ray's workers are given. Every instance is our own, on the loopback address."""

import os
import tomllib
from functools import partial
from pathlib import Path

import pytest

from gold_seg.errors import UserError
from gold_seg.studies.workers import LOCAL_RAY, Cluster, on_ray

ray = pytest.importorskip("ray")


def test_an_untested_release_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray was started"))
    monkeypatch.setattr(ray, "__version__", f"{LOCAL_RAY}0.0")
    with pytest.raises(UserError, match=f"needs Ray {LOCAL_RAY}"), on_ray(Cluster("local")):
        pass


def test_the_extra_installs_the_tested_release():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"]["ray"] == [f"ray=={LOCAL_RAY}.*"]


@pytest.mark.slow
def test_a_cell_sees_only_the_gpu_that_it_reserved(monkeypatch):
    start = ray.init
    declared = {"num_cpus": 1, "num_gpus": 2, "object_store_memory": 80 * 2**20, "ignore_reinit_error": True}
    monkeypatch.setattr(ray, "init", lambda *words, **options: start(*words, **options, **declared))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    jobs = {"cell": partial(os.getenv, "CUDA_VISIBLE_DEVICES")}
    with on_ray(Cluster("local")) as by_default, on_ray(Cluster("local", gpus=0)) as on_cpus:
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
        # The process that would ask the clouds' metadata services.
        assert "dashboard" not in ray._private.worker._global_node.all_processes
        assert dict(by_default(jobs))["cell"] in ("0", "1")
        assert dict(on_cpus(jobs)) == {"cell": ""}
