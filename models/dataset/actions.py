"""Chooses which of the logs' actions a model learns."""

from collections.abc import Collection, Mapping

from msgspec import Struct

from mirec.errors import InvalidInputError

# Each action adds to the cost of every request, so only this many are learned unless more are asked for.
_MAX_ACTIONS = 8


class ActionChoice(Struct, frozen=True):
    """The actions that the user named, and those that a feed gives a weight."""

    named: tuple[str, ...] = ()
    weighted: tuple[str, ...] = ()

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.named + self.weighted


def choose_actions(
    counts: Mapping[str, int], with_values: Collection[str], choice: ActionChoice
) -> tuple[tuple[str, ...], dict[str, str]]:
    """The actions to learn, most frequent first, and the reason for leaving out each of the others."""
    by_count = sorted(counts, key=lambda name: (-counts[name], name))
    for name in choice.named:
        if name not in counts:
            raise InvalidInputError(
                f"the logs hold no {name!r}; they have {', '.join(by_count[:20])}", field="--action"
            )
    chosen = {name for name in choice.wanted if name in counts}
    if not choice.named:
        # An action with a value, such as a purchase, is often both the rarest and the one that matters.
        others = sorted(by_count, key=lambda name: (name != "click", name not in with_values))
        for name in others:
            if len(chosen) < _MAX_ACTIONS or name == "click":
                chosen.add(name)
    reason = "not named" if choice.named else f"beyond the first {_MAX_ACTIONS}; name it with --action"
    ignored = {name: reason for name in by_count if name not in chosen}
    ignored |= {
        name: "has a weight, but is not in the logs" for name in choice.weighted if name not in counts
    }
    return tuple(name for name in by_count if name in chosen), ignored
