"""Which process scores which KPI."""

from dataclasses import dataclass

from sidecar._domain.errors import SidecarError
from sidecar._sources.series import rank

MOST_SHARDS = 1024


def shard_of(name: str, count: int) -> int:
    """The KPI's shard, by rendezvous hashing: adding a shard moves only the KPIs that the new shard takes."""
    return max(range(count), key=lambda index: rank(f"{index}/{name}"))


@dataclass(frozen=True)
class Shard:
    index: int = 0
    count: int = 1

    def __post_init__(self) -> None:
        if not 1 <= self.count <= MOST_SHARDS:
            raise SidecarError(f"--shards is {self.count}; give a number from 1 to {MOST_SHARDS}")
        if not 0 <= self.index < self.count:
            raise SidecarError(
                f"--shard is {self.index}; with --shards {self.count} it is from 0 to {self.count - 1}"
            )

    def owns(self, name: str) -> bool:
        return shard_of(name, self.count) == self.index
