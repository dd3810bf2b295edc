"""What operators read about a feed's models: those kept, training runs, retraining and live learning."""

from typing import Literal

from msgspec import Struct

RunOutcome = Literal["accepted", "forced", "refused", "failed"]
RetrainingState = Literal["waiting", "scheduled", "training", "blocked"]


class ModelFigures(Struct):
    """How well an action was predicted. `auc` is null if all items had the action, or none."""

    log_loss: float
    auc: float | None


class ModelComparison(Struct):
    """The new model, a constant guess and the model then in use, measured on the same pages.

    - `rows`, `positives`: the items seen on those pages, and how many of them had the action.
    - `current_may_be_fitted`: whether the model in use may have been fitted on them, which flatters it.
    - `callers`: the callers' scores, if no model was in use.
    """

    action: str
    pages: int
    rows: int
    positives: int
    new: ModelFigures
    constant: ModelFigures
    current: ModelFigures | None = None
    current_model: str | None = None
    current_may_be_fitted: bool = False
    callers: ModelFigures | None = None


class TrainingRun(Struct):
    """One training run. `model` and `comparison` are null if it stopped before it had a model.

    - `outcome`: `forced` went live although the gate refused it, and `failed` gave no model.
    - `pages`: how many logged pages it read.
    """

    ended_ms: int
    outcome: RunOutcome
    reason: str | None = None
    model: str | None = None
    pages: int = 0
    comparison: ModelComparison | None = None


class ModelHistory(Struct):
    """What a feed's model folder holds, newest first. `error` says why it could not be read."""

    kept: list[str] = []
    runs: list[TrainingRun] = []
    error: str | None = None


class LiveLearning(Struct):
    """What live learning has taken in under the model in use.

    - `events`: the views and actions that it has learned from.
    - `items`: the items that it knows something about.
    """

    events: int
    items: int


class Retraining(Struct):
    """What `mirec retrain` is doing for a feed.

    - `state`: `waiting` for enough logs or for an operator, `scheduled`, `training`, or `blocked` by a fault.
    - `detail`: what it is waiting for, or is blocked by.
    - `next_at`: when the next run is due, in epoch seconds, if it is `scheduled`.
    - `last_outcome`: that of the latest run, if there has been one.
    - `pinned`: whether a rollback has pinned the model, so that no run starts.
    """

    state: RetrainingState
    detail: str | None = None
    next_at: float | None = None
    last_outcome: RunOutcome | None = None
    pinned: bool = False

    @property
    def is_stalled(self) -> bool:
        return self.pinned or self.state == "blocked" or self.last_outcome in ("refused", "failed")
