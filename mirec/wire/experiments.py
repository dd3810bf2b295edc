"""An experiment's report, and live changes to a running experiment."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from mirec.wire.completeness import Completeness

Outcome = Literal["better", "worse", "undecided", "too_early", "withheld"]


class MetricResult(Struct):
    """One metric of one arm. All but `value` compare it with the control, and are null for that.

    - `value`: null if the arm has nothing to divide by yet.
    - `lift`: the arm's value over the control's, less 1.
    - `low`, `high`: the lift's 95% interval, which stays valid however often it is read. Null while there is
      too little data, and while the sample ratio is mismatched.
    - `p_fixed_horizon`: the two-sided p-value of a z-test. It is valid only at one time chosen in advance.
    """

    value: float | None
    lift: float | None = None
    low: float | None = None
    high: float | None = None
    p_fixed_horizon: float | None = None


class LiftPoint(Struct):
    """The lift in the experiment's `metric` as it stood at one time, in Unix seconds."""

    at: float
    lift: float
    low: float | None
    high: float | None


class ArmReport(Struct):
    """One arm's figures since the experiment began.

    - `users`: those who have had a page. A session or a request that names no user counts as one.
    - `shares`: each channel's fraction of the arm's `exposures`.
    - `metrics`: `click_rate`, and for each user `exposure_count` and every action's `_count` and `_value`.
    - `outcome`: `better`, `worse` or `undecided` by the interval of the experiment's `metric`; `too_early`
      before there is one; `withheld` on a mismatch of the sample ratio. Null for the control.
    - `history`: the lift over time, oldest first.
    - `completeness`: the arm's own open window and prices. Null for a `fixed` or `incumbent` arm.
    """

    blend: str
    weight: float
    users: int
    pages: int
    exposures: int
    shares: dict[str, float]
    metrics: dict[str, MetricResult]
    outcome: Outcome | None = None
    history: list[LiftPoint] = []
    completeness: Completeness | None = None


class SampleRatio(Struct):
    """Whether the arms' users are in proportion to their weights, by a chi-squared test."""

    p: float
    mismatch: bool


class OverCap(Struct):
    """A `fixed` or `incumbent` arm that gives a channel more than the feed's cap.

    - `share`: the channel's share of the arm's exposures, or of its `slots` until it has enough of those.
    - `is_broken`: whether the whole feed is over the cap in the open window.
    - `detail`: the same for people to read.
    """

    arm: str
    channel: str
    share: float
    max_share: float
    is_broken: bool
    detail: str


class ExperimentReport(Struct):
    """What an experiment has shown so far.

    - `verdict`: the arms' outcomes in plain words.
    - `state`: `running`, `stopped`, or `ended` once it is no longer in the settings.
    - `coverage`: the fraction of users that are enrolled now.
    - `updated_at`: when the controller worked out these figures, in ISO 8601. Null if none has yet.
    """

    name: str
    control: str
    metric: str
    verdict: str
    sample_ratio: SampleRatio
    arms: dict[str, ArmReport]
    coverage: float
    state: Literal["running", "stopped", "ended"] = "running"
    updated_at: str | None = None
    over_cap: list[OverCap] = []


class ExperimentChange(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A live change to an experiment. What is left out stays as it is.

    - `coverage`: the fraction of users to enrol, in place of that in the settings file.
    - `stopped`: true gives every enrolled user the control's pages and freezes the report. False resumes.
    """

    coverage: Annotated[float, Meta(ge=0, le=1)] | None = None
    stopped: bool | None = None


class ExperimentControls(Struct):
    """An experiment's coverage, and whether it is stopped."""

    coverage: float
    stopped: bool


class ExperimentAuditEntry(Struct):
    """The record of one live change to an experiment. `at` and `who` are as for a change of bounds."""

    at: str
    who: str
    experiment: str
    before: ExperimentControls
    after: ExperimentControls
