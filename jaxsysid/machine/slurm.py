"""What a task under `srun` has to itself."""

import re
from collections.abc import Mapping

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


def tasks_on_node(variables: Mapping[str, str]) -> int | None:
    """Slurm writes 4, 4 and 2 tasks on three nodes as `4(x2),2`."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", variables.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, times in runs for _ in range(int(times or 1))]
    node = int(variables.get("SLURM_NODEID", 0))
    return counts[node] if node < len(counts) else None


def own_gpus(variables: Mapping[str, str]) -> list[int] | None:
    """Counted among those that the task sees; None leaves it to JAX.

    JAX takes the one whose number is the task's on its node. A task that is bound to one GPU sees it as number 0.
    """
    seen = next((variables[name].split(",") for name in _VISIBLE if variables.get(name)), [])
    if not seen or variables.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    if int(variables.get("SLURM_GPUS_PER_TASK", "0").rpartition(":")[2]) == len(seen):
        return list(range(len(seen)))
    rank, tasks = int(variables.get("SLURM_LOCALID", 0)), tasks_on_node(variables) or len(seen)
    return list(range(rank, len(seen), tasks)) or [rank % len(seen)]
