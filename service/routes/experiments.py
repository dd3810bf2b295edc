"""Routes that read an experiment's report, and change its coverage or stop it."""

import logging
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Path, Request, Response

from mirec.errors import InvalidInputError
from mirec.store.experiments.controls import change_controls
from mirec.store.experiments.reports import read_report
from mirec.wire.decoding import clipped, decode
from mirec.wire.experiments import ExperimentChange, ExperimentControls, ExperimentReport
from service.http import examples
from service.http.auth import require_viewer_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.routes.dependencies import AdminName, FeedName, StoredFeed

router = APIRouter(prefix="/v1/feeds/{feed}/experiments", tags=["experiments"])
logger = logging.getLogger(__name__)

ExperimentName = Annotated[str, Path(examples=["launch"])]

_change_decoder = msgspec.json.Decoder(ExperimentChange)


@router.get(
    "/{name}",
    dependencies=[Depends(require_viewer_role)],
    **openapi_args(reply=ExperimentReport, reply_example=examples.EXPERIMENT),
)
async def get_experiment(request: Request, feed: FeedName, name: ExperimentName) -> Response:
    """Get each arm's figures and its lift over the control. An ended experiment's are kept for 90 days."""
    stored_feed = StoredFeed.from_request(request, feed)
    report = await read_report(stored_feed.store, stored_feed.file_settings, name)
    if report is None:
        raise _unknown(name)
    return JsonReply(report)


@router.patch(
    "/{name}",
    **openapi_args(
        ExperimentChange,
        ExperimentControls,
        200,
        ExperimentChange(coverage=0.5),
        ExperimentControls(0.5, False),
    ),
)
async def change_experiment(
    request: Request, feed: FeedName, name: ExperimentName, who: AdminName
) -> Response:
    """Change the coverage, or stop or resume the experiment. The change overrides the settings file."""
    stored_feed = StoredFeed.from_request(request, feed)
    experiment = stored_feed.file_settings.experiments.get(name)
    if experiment is None:
        raise _unknown(name)
    change = decode(_change_decoder, await read_body(request))
    if change == ExperimentChange():
        raise InvalidInputError("give coverage, stopped or both", field="body")
    controls = await change_controls(stored_feed.store, name, experiment, change, who=who)
    details = {"feed": feed, "experiment": name, "who": who, **msgspec.structs.asdict(controls)}
    logger.info("an experiment changed", extra=details)
    return JsonReply(controls)


def _unknown(name: str) -> Problem:
    return Problem(404, f"unknown experiment {clipped(name)!r}", "name")
