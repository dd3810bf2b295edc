"""What a partition's consumer expects of each part that uses its outcomes."""

from exposure_controller.joining.outcomes import Joined
from mirec.redis.leases import Write


class Subscriber:
    """Lives for as long as its consumer holds the partition's lease."""

    def take(self, joined: Joined) -> list[Write]:
        """Take in what is new, and return the writes to commit with it. It must not fail or do I/O."""
        raise NotImplementedError

    async def after_commit(self, through_ms: int) -> None:
        """Do any work that no commit covers. It is called about once a second, and may be lost in a crash."""
