import resource
import sys

import psutil
import pytest

from qornn_torch import memory


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        (
            "0::/slurm/job_1/step_0",
            "slurm/job_1",
            ("memory.max", "memory.current", "inactive_file"),
        ),
        (
            "4:cpu,memory:/slurm/job_1/step_0",
            "memory/slurm/job_1",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_limit_of_an_enclosing_cgroup_counts(line, folder, names, tmp_path, monkeypatch):
    job = tmp_path / folder
    (job / "step_0").mkdir(parents=True)
    contents = {
        names[0]: 1000,
        names[1]: 700,
        "memory.stat": f"{names[2]} 200",
        f"step_0/{names[0]}": "max",
    }
    for name, content in contents.items():
        (job / name).write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(line)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.free_memory() == 500


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces it.")
def test_ulimit_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 2**27
    limits = {resource.RLIMIT_AS: (limit, limit)}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: limits.get(kind, (resource.RLIM_INFINITY,) * 2)
    )
    assert 2**26 < memory.free_memory() < 2**28
