"""Loads a bundle, and turns a request's features into scorers for the page loop."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle.car import CarScorer, FoldedCar
from mirec.bundle.description import ARRAYS_FILE, DESCRIPTION_FILE, GRAPH_FILE, BundleError, ModelDescription
from mirec.bundle.embedding import CompiledEmbedding, Embedding, ScoringRequest
from mirec.bundle.folder import read_files
from mirec.bundle.light import LIGHT_WEIGHTS, LightCalibration, LightPageScorer, LightScorer, linear_part
from mirec.bundle.pcr import PcrSession
from mirec.bundle.utility import Utility
from mirec.features.known_users import KnownUsers
from mirec.kernels import compiled, kernels
from mirec.live import PredictedPage
from mirec.live.offsets import candidate_offsets


class Bundle:
    """A loaded model, ready to score requests. Create one with `load_bundle`."""

    def __init__(self, model_id: str, files: Mapping[str, bytes]) -> None:
        self.id = model_id
        self.description = description = msgspec.json.decode(files[DESCRIPTION_FILE], type=ModelDescription)
        self.actions = description.schema.actions
        # The length of the per-channel tables, whose first row is for unknown channels.
        self.channel_rows = 1 + len(description.schema.channels)
        stored = np.load(io.BytesIO(files[ARRAYS_FILE]), allow_pickle=False)
        self.arrays = arrays = {name: np.ascontiguousarray(array) for name, array in stored.items()}
        self.embed = (
            CompiledEmbedding(description, arrays, compiled) if compiled else Embedding(description, arrays)
        )
        self.row_width = self.embed.row_width
        self.users = KnownUsers.from_arrays(arrays)
        self.light_weights = arrays[LIGHT_WEIGHTS] if LIGHT_WEIGHTS in arrays else linear_part(arrays)
        self.pcr = PcrSession(files[GRAPH_FILE], description.architecture.list_context)
        self.car = FoldedCar(description.schema, self.embed.field_keys, arrays)
        self.light_calibration = LightCalibration(self.car.slopes, self.car.offsets)
        self._utilities: dict[tuple[tuple[str, float], ...], Utility] = {}

    def item_rows(self, ids: Sequence[str], features: Sequence[Mapping[str, object]]) -> Floats:
        """Everything that depends only on the item, for callers to cache. [items, row_width] float32."""
        return self.embed.item_rows(ids, features)

    def scorer(self, request: ScoringRequest, weights: Mapping[str, float]) -> CarScorer:
        """Run PCR on all of a request's candidates, and return the scorer that runs CAR at each slot."""
        return RequestScorers(self, request, weights).full(np.arange(len(request.rows)))

    def utility(self, weights: Mapping[str, float]) -> Utility:
        """The utility with these weights of actions. Actions that the model does not predict are ignored."""
        key = tuple(weights.items())
        if key not in self._utilities:
            self._utilities[key] = Utility(self.id, self.description.schema, self.car.slopes, weights)
        return self._utilities[key]


class RequestScorers:
    """Embeds one request, and gives its light scorer and the full model's."""

    def __init__(self, bundle: Bundle, request: ScoringRequest, weights: Mapping[str, float]) -> None:
        self._bundle = bundle
        self._utility = bundle.utility(weights)
        self._request = embedded = bundle.embed(request)
        self._light_outputs = np.empty((len(bundle.light_weights), len(embedded.candidates)), np.float32)
        kernels.light_outputs(
            bundle.light_weights,
            embedded.candidates,
            embedded.match,
            embedded.viewer,
            embedded.history,
            self._light_outputs,
        )
        self._rows = request.rows
        self._now = int(request.timestamp if request.live is None else request.live.now)
        self._live_offsets = None
        if request.live is not None:
            self._live_offsets = candidate_offsets(
                request.live,
                request.rows,
                bundle.embed.live_start,
                embedded.channel_rows,
                self._utility.signs,
                bundle.car.slopes,
            )
            self._light_outputs += self._live_offsets

    def light(self, *, calibrated: bool = False) -> LightScorer:
        """The light scorer. If `calibrated`, its scores depend on what `calibrate_light` has seen."""
        car = self._bundle.car
        offsets = self._bundle.light_calibration.offsets if calibrated else car.offsets
        neighbours = partial(car.neighbours, self._request) if car.neighbours else None
        return LightScorer(
            self._utility, self._light_outputs, self._request.channel_rows, offsets, neighbours
        )

    def light_for_page(self) -> LightScorer | LightPageScorer:
        """The scorer that fills a page in place of the full model."""
        light = self.light(calibrated=True)
        return light.with_neighbours(np.arange(len(self._rows))) or light

    def pcr_chunks(self, targets: Ints) -> Iterator[Floats]:
        """Run PCR on the candidates with these indices, a few milliseconds' work at a time."""
        return self._bundle.pcr.chunks(self._request, targets)

    def full(self, targets: Ints, pcr_chunks: Iterable[Floats] | None = None) -> CarScorer:
        """The full model's scorer of these candidates. It runs PCR, unless it is given the results."""
        chunks = list(self.pcr_chunks(targets) if pcr_chunks is None else pcr_chunks)
        columns = chunks[0] if len(chunks) == 1 else np.hstack([self._bundle.car.no_columns, *chunks])
        return CarScorer(self._bundle.car, self._utility, self._request, targets, columns, self._live_offsets)

    def predicted_page(
        self, full: CarScorer, page: Sequence[int], *, slots: Sequence[int] = (), if_seen: bool = True
    ) -> PredictedPage:
        """What live learning needs of a page that `full` has scored, at these `slots` or else from the top.

        The predictions are of P(action | seen), or without `if_seen` of P(action).
        """
        bundle = self._bundle
        outputs, offset_rows = full.outputs_at(slots or range(len(page)))
        values = np.empty((len(page), 1 + len(bundle.actions)), np.float32)
        items = np.empty((3, len(page)), np.int64)
        kernels.page_predictions(
            bundle.car.slopes,
            bundle.car.offsets,
            outputs,
            full.live_offsets,
            full.targets,
            self._request.channel_rows,
            self._rows,
            bundle.embed.live_start,
            self._now,
            not if_seen and bundle.description.schema.has_views,
            np.array([page, offset_rows]),
            values,
            items,
        )
        tokens, channel_rows, age_groups = items.tolist()
        return PredictedPage(tokens, channel_rows, values, age_groups)

    def calibrate_light(self, full: CarScorer, page: list[int]) -> None:
        """Now and then, compare the two scorers on a page that `full` has filled, and correct the light one.

        They are compared where it matters: in each channel, on as many of the light scorer's best as the page
        has, and at least on one.
        """
        calibration = self._bundle.light_calibration
        if not calibration.wants_page():
            return
        channel_rows = self._request.channel_rows
        rows = channel_rows.take(full.targets)
        utility = self.light().pointwise.take(full.targets)
        order = np.lexsort((-utility, rows))
        ranks = np.arange(len(rows)) - rows[order].searchsorted(rows[order])
        placed = np.bincount(channel_rows.take(page), minlength=len(calibration.offsets[0]))
        compared = order[ranks < np.maximum(placed, 1).take(rows[order])]
        light_outputs = self._light_outputs.take(full.targets[compared], axis=1)
        calibration.update(
            full.outputs_along(page)[..., compared] - light_outputs, rows[compared], utility[compared]
        )


def load_bundle(path: Path) -> Bundle:
    """Load a bundle, checking its version and checksums. A trial request tests the model and warms it up."""
    model_id, files = read_files(path)
    try:
        bundle = Bundle(model_id, files)
        _score_trial(bundle)
    # ONNX Runtime's errors have no narrower base class.
    except Exception as error:
        raise BundleError(f"bundle {path} cannot be used: {type(error).__name__}: {error}") from error
    return bundle


def _score_trial(bundle: Bundle) -> None:
    """Score a made-up request of typical size, with up to three known channels and an unknown one."""
    channels = (*bundle.description.schema.channels[:3], "")
    sizes = [75] * 4
    rows = bundle.item_rows([str(n) for n in range(75)], [{}] * 75).repeat(len(channels), axis=0)
    scores = np.linspace(1, 0, len(rows))
    request = ScoringRequest(
        channels, sizes[: len(channels)], rows, scores, rows[:50], None, {}, {}, 0, rows[:0], []
    )
    scorers = RequestScorers(bundle, request, dict.fromkeys(bundle.actions, 1))
    for scorer in (scorers.light(), scorers.full(np.arange(len(rows)))):
        if not np.isfinite(scorer.score(0)).all():
            raise BundleError("its scores are not finite")
