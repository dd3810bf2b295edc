"""The straightforward build: the paper's equations over whole lists, in ONNX, behind stock FastAPI.

It has the same weights as ours, and no Redis, caps, logs or metrics to pay for.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

from benchmarks.reference_scorer import Reference
from benchmarks.speed.catalogue import PRICES, WEIGHTS, Catalogue
from benchmarks.speed.workload import SLOTS


class Candidate(BaseModel):
    id: str
    score: float


class User(BaseModel):
    id: str
    history: list[str]


class RankRequest(BaseModel):
    request_id: str
    user: User
    context: dict[str, Any]
    channels: dict[str, list[Candidate]]


class Item(BaseModel):
    id: str
    channel: str
    position: int
    score: float


class RankReply(BaseModel):
    request_id: str
    items: list[Item]


def create_app(onnx_folder: Path) -> FastAPI:
    app, catalogue = FastAPI(), Catalogue()
    reference = Reference.from_onnx(catalogue.bundle, onnx_folder)

    @app.get("/health")
    async def health() -> None:
        """Answers once the model is loaded."""

    @app.post("/v1/feeds/home/rank")
    async def rank(body: RankRequest) -> RankReply:
        sizes = {name: len(offered) for name, offered in body.channels.items()}
        flat = [candidate for offered in body.channels.values() for candidate in offered]
        ids, scores = [each.id for each in flat], [each.score for each in flat]
        request = catalogue.scoring_request(sizes, ids, scores, body.user.id, body.user.history, body.context)
        channel = np.arange(len(sizes)).repeat(request.sizes)
        scorer, placed, items = reference.scorer(request, WEIGHTS), np.zeros(len(ids), dtype=bool), []
        for position in range(SLOTS):
            utility, p_seen = scorer.score(position)
            best = int(np.where(placed, -np.inf, p_seen * (utility - PRICES[channel])).argmax())
            scorer.place(best)
            placed[best] = True
            items.append(
                Item(
                    id=ids[best],
                    channel=request.channels[channel[best]],
                    position=position,
                    score=utility[best],
                )
            )
        return RankReply(request_id=body.request_id, items=items)

    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("onnx_folder", type=Path)
    parser.add_argument("--port", type=int)
    arguments = parser.parse_args()
    uvicorn.run(create_app(arguments.onnx_folder), port=arguments.port, log_level="warning")
