"""Features of a candidate that show the user's taste from the request alone, with no past clicks.

    peer rank   for each field, how high the upstreams rank the other candidates that share it
    link        for each link of the schema, whether the candidate has one of the viewer's values, as when
                its topic is among those that the user follows

CAR needs them as much as PCR does. A logged page has many items of a topic because the user likes it, so a
model that misses the liking concludes that neighbours of one topic do little harm.
"""

from collections.abc import Mapping

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.field_keys import KEY_BUCKETS, FieldKeys
from mirec.features.schema import Schema
from mirec.features.tokens import field_salt, text_values, token
from mirec.kernels import kernels


class TasteFeatures:
    """Computes the peer ranks, and then the links. Together they are `width` features."""

    def __init__(self, schema: Schema, keys: FieldKeys) -> None:
        self._starts = keys.starts
        self._ranked_fields = len(keys.fields) if schema.has_peer_ranks else 0
        viewer_fields = {field.name: field for field in schema.viewer_fields}
        indices = {field.name: index for index, field in enumerate(keys.fields)}
        self._linked_fields = np.array([indices[item] for _, item in schema.links], np.int64)
        self._links = [
            (viewer_fields[viewer], field_salt(keys.fields[indices[item]])) for viewer, item in schema.links
        ]
        self._longest = max((field.slots for field, _ in self._links), default=0)
        self.width = self._ranked_fields + len(self._links)

    def __call__(
        self, keys: Floats, sizes: Ints, viewer: Mapping[str, object], *, is_ranked: bool = True
    ) -> Floats:
        """The features, [candidates, width].

        keys: [candidates, keys], from `with_channel_key`, channel after channel. sizes: [channels].
        is_ranked: whether each channel's list is in its upstream's order.
        """
        wanted = np.zeros((len(self._links), self._longest), np.float32)
        for link, (field, salt) in enumerate(self._links):
            values = text_values(field, viewer.get(field.name))
            wanted[link, : len(values)] = [token(value, salt) % KEY_BUCKETS for value in values]
        features = np.empty((len(keys), self.width), np.float32)
        kernels.taste_features(self._starts, self._linked_fields, wanted, sizes, keys, features)
        if not is_ranked:
            features[:, : self._ranked_fields] = 0
        return features
