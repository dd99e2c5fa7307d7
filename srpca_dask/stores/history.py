"""Which versions to prune and which to roll back to, wherever they are published."""

from typing import NamedTuple


def check_keep(keep: int) -> None:
    if keep < 1:
        raise ValueError(f"Cannot keep {keep} versions. Keep at least 1.")


class Rollback(NamedTuple):
    target: str
    withdrawn: str | None
    """The version that is left for an earlier one."""


class History(NamedTuple):
    names: list[str]
    """The versions that are or have been current, oldest first."""
    current: str | None
    withdrawn: set[str]
    """Those that were rolled back from."""

    def surplus(self, keep: int) -> list[str]:
        """Name the versions to prune. The current and the newest are never among them."""
        others = [name for name in self.names[:-1] if name != self.current]
        others.sort(key=lambda name: name not in self.withdrawn)
        return others[: max(len(self.names) - keep, 0)]

    def check_not_empty(self, directory: object) -> None:
        if not self.names:
            raise ValueError(f"No version is published in {directory}. Check the path.")

    def roll_back(self, to: str | int | None, directory: object) -> Rollback:
        """Choose `to`, or else the latest earlier version that was not itself rolled back from."""
        current = self.current
        earlier = [name for name in self.names if current is None or int(name) < int(current)]
        sound = [name for name in earlier if name not in self.withdrawn]
        target = (sound[-1] if sound else None) if to is None else str(to).zfill(6)
        if target is None or target not in self.names:
            wanted = "earlier version" if to is None else f"version {to}"
            raise ValueError(
                f"There is no {wanted} to roll back to in {directory}. "
                f"Name one of: {', '.join(self.names)}."
            )
        return Rollback(target, current if target in earlier else None)
