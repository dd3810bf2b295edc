"""Routes that write and delete item and user features in the feature store."""

import msgspec
from fastapi import APIRouter, Depends, Request, Response

from mirec.settings import Limits
from mirec.store.features import erase_user, item_key, user_key, write_features
from mirec.store.item_changes import announce_changes
from mirec.wire.decoding import decode
from mirec.wire.features import ItemsUpsert, Record, Stored, UsersUpsert
from mirec.wire.validation import check_count, checked_features, checked_id, checked_ids
from service.http.auth import require_api_role
from service.http.bodies import json_reply, read_body
from service.http.openapi import openapi_args
from service.state import worker_state

router = APIRouter(tags=["feature store"], dependencies=[Depends(require_api_role)])

_items_decoder = msgspec.json.Decoder(ItemsUpsert)
_users_decoder = msgspec.json.Decoder(UsersUpsert)
_ITEMS_EXAMPLE = ItemsUpsert([Record("p1", {"price": 12.5, "tags": ["shoes", "sale"]})])
_USERS_EXAMPLE = UsersUpsert([Record("u1", {"age": 31})])


@router.put("/v1/items", **openapi_args(ItemsUpsert, Stored, 200, _ITEMS_EXAMPLE, Stored(1)))
async def put_items(request: Request) -> Response:
    """Replace these items' features. An item sent with no features is deleted."""
    worker = worker_state(request)
    features = _checked_features_by_id(
        decode(_items_decoder, await read_body(request)).items, worker.settings.limits, "items"
    )
    try:
        await write_features(
            worker.redis, {item_key(worker.keys, item): value for item, value in features.items()}
        )
    finally:
        # Invalidate even after a failure, since some of the items may have been written.
        worker.item_loader.invalidate(list(features))
        await announce_changes(worker.redis, worker.keys, list(features))
    return json_reply(Stored(len(features)))


@router.put("/v1/users", **openapi_args(UsersUpsert, Stored, 200, _USERS_EXAMPLE, Stored(1)))
async def put_users(request: Request) -> Response:
    """Replace these users' features. Their click histories are kept."""
    worker = worker_state(request)
    features = _checked_features_by_id(
        decode(_users_decoder, await read_body(request)).users, worker.settings.limits, "users"
    )
    await write_features(
        worker.redis, {user_key(worker.keys, user): value for user, value in features.items()}
    )
    return json_reply(Stored(len(features)))


@router.delete("/v1/users/{user_id:path}", **openapi_args(status=204))
async def delete_user(request: Request, user_id: str) -> Response:
    """Erase a user's features and click history."""
    worker = worker_state(request)
    await erase_user(worker.redis, worker.keys, checked_id(user_id, worker.settings.limits, "user_id"))
    return Response(status_code=204)


def _checked_features_by_id(records: list[Record], limits: Limits, field: str) -> dict[str, bytes]:
    """Validate all the records, so that a bad one stops any write. If an id repeats, its last record wins."""
    check_count(len(records), limits, "records", field)
    ids = checked_ids([record.id for record in records], limits, field, ".id")
    return {
        ids[index]: checked_features(record.features or {}, limits, f"{field}[{index}].features")
        for index, record in enumerate(records)
    }
