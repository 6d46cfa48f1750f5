"""The clock and the progress bar of one call."""

import math
import time

from gemuot_torch.core.settings import Settings


class Monitor:
    """Starts with the call, and is shared by every stage of its solve."""

    def __init__(self, settings: Settings) -> None:
        limit = math.inf if settings.time_limit is None else settings.time_limit
        self.deadline = time.monotonic() + limit
        self.visible = settings.progress  # If not, the arguments of `report` are not worth computing.
        if self.visible:
            from tqdm.auto import tqdm

            self.bar = tqdm(desc="solving", unit=" steps", miniters=0)

    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    def report(self, iterations: int, gap: float, remaining: int) -> None:
        """Show the iterations so far, the largest gap, and how many items are still running."""
        if self.visible:
            self.bar.set_postfix_str(f"gap {gap:.2e}, {remaining} running", refresh=False)
            self.bar.update(max(iterations - self.bar.n, 0))

    def tick(self, stage: str) -> None:
        """Count one step of a search that has no gap to show."""
        if self.visible:
            self.bar.set_postfix_str(stage, refresh=False)
            self.bar.update()

    def close(self) -> None:
        if self.visible:
            self.bar.close()
