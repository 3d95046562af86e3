"""How much more memory this process may take."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# By controller, for cgroups 2 and 1: the limit, the usage, and the part of that which is cache.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_memory() -> int:
    """The least that the machine, a ulimit or a cgroup (a container, a Slurm job) leaves."""
    import psutil  # Late, so that importing the library imports only torch.

    rooms = [psutil.virtual_memory().available, *_room_in_groups()]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                rooms.append(limit - taken)
    return max(min(rooms), 0)


def _room_in_groups() -> Iterator[int]:
    lines = _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for controller in _FILES.keys() & controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):  # Slurm limits the job, above the step's own group.
                with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                    yield _room(_GROUPS / controller / group, *_FILES[controller])


def _room(group: Path, limit: str, usage: str, cache: str) -> int:
    room = int((group / limit).read_text())
    with contextlib.suppress(OSError):
        room -= int((group / usage).read_text())
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        room += int(counts.get(cache, 0))
    return room
