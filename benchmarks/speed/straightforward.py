"""A baseline server: the paper's equations over whole lists, in ONNX, behind stock FastAPI.

It has the same weights as mirec's bundle, and no Redis, caps, logs or metrics.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from benchmarks.reference_scorer import Reference
from benchmarks.speed.catalogue import PRICES, WEIGHTS, InMemoryFeatures
from benchmarks.speed.workload import SLOTS


class CandidateModel(BaseModel):
    """A candidate and its upstream score."""

    id: str
    score: float


class UserModel(BaseModel):
    """The user and the ids of their past clicks."""

    id: str
    history: list[str]


class RankRequestModel(BaseModel):
    """The fields of mirec's rank request that the benchmark sends, as a pydantic model."""

    request_id: str
    user: UserModel
    context: dict[str, Any]
    channels: dict[str, list[CandidateModel]]


class RankedItemModel(BaseModel):
    """One filled slot of the page."""

    id: str
    channel: str
    position: int
    score: float


class RankReplyModel(BaseModel):
    """The page that is returned, as a pydantic model."""

    request_id: str
    items: list[RankedItemModel]


def create_app(onnx_folder: Path) -> FastAPI:
    app = FastAPI()
    features = InMemoryFeatures()
    reference = Reference.from_onnx(features.bundle, onnx_folder)

    @app.get("/health")
    async def health() -> None:
        """Answers once the model is loaded."""

    @app.post("/v1/feeds/home/rank")
    async def rank(body: RankRequestModel) -> RankReplyModel:
        sizes = {name: len(offered) for name, offered in body.channels.items()}
        flat = [candidate for offered in body.channels.values() for candidate in offered]
        ids = [candidate.id for candidate in flat]
        scores = [candidate.score for candidate in flat]
        request = features.scoring_request(sizes, ids, scores, body.user.id, body.user.history, body.context)
        channel = np.arange(len(sizes)).repeat(request.sizes)
        scorer = reference.scorer(request, WEIGHTS)
        placed = np.zeros(len(ids), dtype=bool)
        items = []
        for position in range(SLOTS):
            utility, p_seen = scorer.score(position)
            best = int(np.where(placed, -np.inf, p_seen * (utility - PRICES[channel])).argmax())
            scorer.place(best)
            placed[best] = True
            items.append(
                RankedItemModel(
                    id=ids[best],
                    channel=request.channels[channel[best]],
                    position=position,
                    score=utility[best],
                )
            )
        return RankReplyModel(request_id=body.request_id, items=items)

    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("onnx_folder", type=Path)
    parser.add_argument("--port", type=int)
    arguments = parser.parse_args()
    uvicorn.run(create_app(arguments.onnx_folder), port=arguments.port, log_level="warning")
