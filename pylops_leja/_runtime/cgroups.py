"""Read the limits that Linux control groups set, as containers and batch queues do."""

import math
import re
from functools import cache
from pathlib import Path, PurePosixPath

#: Version 2 has one hierarchy for all controllers, whose name in /proc/self/cgroup is empty.
_VERSION_2 = ""
#: For each version, the lines of memory.stat that count what the kernel frees before it refuses
#: memory: cached files, whether or not they were used lately, and its own caches. Shared memory
#: and tmpfs, which it cannot drop, are on none of these lines.
_RECLAIMABLE = {
    _VERSION_2: ("active_file", "inactive_file", "slab_reclaimable"),
    "memory": ("total_active_file", "total_inactive_file"),
}
#: Each limit as its controller, its file, its line there, and the file of the usage that it limits.
_MEMORY_LIMITS = (
    (_VERSION_2, "memory.max", "", "memory.current"),
    # Above this one a process is not killed, but slowed almost to a halt.
    (_VERSION_2, "memory.high", "", "memory.current"),
    ("memory", "memory.limit_in_bytes", "", "memory.usage_in_bytes"),
    ("memory", "memory.memsw.limit_in_bytes", "", "memory.memsw.usage_in_bytes"),
    # This one includes the ancestors that a container cannot see.
    ("memory", "memory.stat", "hierarchical_memory_limit", "memory.usage_in_bytes"),
)
#: Version 1 states that there is no limit by a number near 2⁶³.
_UNLIMITED = 2**62
#: A line of /proc/self/mountinfo: the group that is mounted, where, the version, and the options.
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$", re.MULTILINE)


def memory_room(root: Path) -> float:
    """Return the bytes left under the tightest limit, with what can be reclaimed as free."""
    room = math.inf
    for controller, limit_file, line, usage_file in _MEMORY_LIMITS:
        for folder in _folders(root, controller):
            limit = number(folder / limit_file, line)
            if limit is None or limit >= _UNLIMITED:
                continue
            usage = number(folder / usage_file) or 0
            statistics = _text(folder / "memory.stat")
            cached = [_number_in(statistics, key) or 0 for key in _RECLAIMABLE[controller]]
            room = min(room, limit - max(0, usage - sum(cached)))
    return room


def cpu_quota(root: Path) -> float:
    """Return how many cores' worth of time the tightest group allows."""
    shares = []
    for folder in _folders(root, _VERSION_2):
        shares.append((number(folder / "cpu.max"), number(folder / "cpu.max", r"\S+ ")))
    for folder in _folders(root, "cpu"):
        shares.append((number(folder / "cpu.cfs_quota_us"), number(folder / "cpu.cfs_period_us")))
    return min((quota / period for quota, period in shares if quota and period), default=math.inf)


def number(file: Path, key: str = "") -> int | None:
    """Return the whole number that follows the pattern `key` at the start of a line, if any."""
    return _number_in(_text(file), key)


def _number_in(text: str, key: str) -> int | None:
    found = re.search(rf"^{key}\s*(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None


def _folders(root: Path, controller: str) -> list[Path]:
    """Return the folders of this process's group and of its ancestors, whose limits apply too."""
    return _group_folders(root, controller, _text(root / "proc/self/cgroup"))


@cache
def _group_folders(root: Path, controller: str, membership: str) -> list[Path]:
    """Search the mounts for them, which takes a millisecond and is done once for each group."""
    lines = (line.split(":", 2) for line in membership.splitlines())
    paths = (line[2] for line in lines if len(line) == 3 and controller in line[1].split(","))
    group = PurePosixPath(next(paths, "/"))
    folders = []
    for top, place in _mounts(root, controller):
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        folders += [root / place.lstrip("/") / ancestor for ancestor in (below, *below.parents)]
    return folders


def _mounts(root: Path, controller: str) -> list[tuple[str, str]]:
    """Return each group that is mounted, and where. A container often mounts only its own."""
    mounts = []
    for top, place, is_version_2, options in _MOUNT.findall(_text(root / "proc/self/mountinfo")):
        controllers = [_VERSION_2] if is_version_2 else options.split(",")
        if controller in controllers:
            mounts.append((top, place))
    return mounts or [("/", f"/sys/fs/cgroup/{controller}")]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
