"""A baseline server: mirec's scorers and page loop behind LitServe, with no Redis, caps, logs or metrics."""

import argparse
import gc
from typing import Any

import litserve
import numpy as np

from benchmarks.speed.catalogue import PRICES, WEIGHTS, InMemoryFeatures
from benchmarks.speed.workload import SLOTS
from mirec.bundle import RequestScorers
from mirec.page import Candidates, PageRules, PricesAndQuotas, Shortlist
from mirec.settings import FeedSettings
from mirec.settings.feeds import SHORTLIST_PER_SLOT


class LitServeRanker(litserve.LitAPI):  # type: ignore[misc, unused-ignore]
    """Answers rank requests through LitServe's API, at fixed prices."""

    def setup(self, device: str) -> None:
        self._features = InMemoryFeatures()
        self._rules = PageRules.from_settings(FeedSettings.model_validate({"channels": {"any": {}}}))
        gc.freeze()

    def predict(self, x: Any, **_: Any) -> dict[str, Any]:
        sizes = {name: len(offered) for name, offered in x["channels"].items()}
        flat = [candidate for offered in x["channels"].values() for candidate in offered]
        ids = [candidate["id"] for candidate in flat]
        scores = [candidate["score"] for candidate in flat]
        request = self._features.scoring_request(
            sizes, ids, scores, x["user"]["id"], x["user"]["history"], x["context"]
        )
        channel = np.arange(len(sizes)).repeat(request.sizes)
        scorers = RequestScorers(self._features.bundle, request, WEIGHTS)
        candidates = Candidates(channel, np.ones(len(ids), dtype=bool))
        pricing = PricesAndQuotas(PRICES)
        shortlist = Shortlist(
            scorers.light(), candidates, pricing, self._rules, page_size=SLOTS, per_slot=SHORTLIST_PER_SLOT
        )
        while (page := shortlist.fill(scorers.full(shortlist.targets), pricing)) is None:
            pass
        items = [
            {
                "id": ids[slot],
                "channel": request.channels[channel[slot]],
                "position": position,
                "score": score,
            }
            for position, (slot, score) in enumerate(zip(page.slots, page.utility, strict=True))
        ]
        return {
            "request_id": x["request_id"],
            "model": self._features.bundle.id,
            "degraded": [],
            "items": items,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int)
    server = litserve.LitServer(
        LitServeRanker(api_path="/v1/feeds/home/rank"), accelerator="cpu", fast_queue=True
    )
    server.run("127.0.0.1", parser.parse_args().port, log_level="warning", generate_client_file=False)
