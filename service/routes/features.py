"""Routes that write and delete item and user features in the feature store."""

import msgspec
from fastapi import APIRouter, Depends, Request, Response

from mirec.settings import Limits
from mirec.store.features import erase_user, item_key, user_key, write_features
from mirec.store.item_changes import announce_changes
from mirec.wire.decoding import decode
from mirec.wire.features import ItemsUpsert, Record, Stored, UsersUpsert
from mirec.wire.prechecks import precheck_records
from mirec.wire.validation import check_count, checked_id, checked_ids, checked_raw_features
from service.http.auth import require_api_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.time_slices import in_slices
from service.state import worker_state

router = APIRouter(tags=["feature store"], dependencies=[Depends(require_api_role)])


class _LazyRecord(Record):
    """A record whose features are left as JSON, so that they can be decoded one record at a time."""

    features: msgspec.Raw = msgspec.Raw(b"null")  # type: ignore[assignment]


# By the name of the body's only field.
_DECODERS = {
    kind: msgspec.json.Decoder(
        msgspec.defstruct(kind, [(kind, list[_LazyRecord])], forbid_unknown_fields=True)
    )
    for kind in ("items", "users")
}
_ITEMS_EXAMPLE = ItemsUpsert([Record("p1", {"price": 12.5, "tags": ["shoes", "sale"]})])
_USERS_EXAMPLE = UsersUpsert([Record("u1", {"age": 31})])


@router.put("/v1/items", **openapi_args(ItemsUpsert, Stored, 200, _ITEMS_EXAMPLE, Stored(1)))
async def put_items(request: Request) -> Response:
    """Replace these items' features. An item sent with no features is deleted."""
    worker = worker_state(request)
    features = await _read_features_by_id(request, worker.settings.limits, "items")
    try:
        await write_features(
            worker.redis, {item_key(worker.keys, item): value for item, value in features.items()}
        )
    finally:
        # Invalidate even after a failure, since some of the items may have been written.
        worker.item_loader.invalidate(list(features))
        await announce_changes(worker.redis, worker.keys, list(features))
    return JsonReply(Stored(len(features)))


@router.put("/v1/users", **openapi_args(UsersUpsert, Stored, 200, _USERS_EXAMPLE, Stored(1)))
async def put_users(request: Request) -> Response:
    """Replace these users' features. Their click histories are kept."""
    worker = worker_state(request)
    features = await _read_features_by_id(request, worker.settings.limits, "users")
    await write_features(
        worker.redis, {user_key(worker.keys, user): value for user, value in features.items()}
    )
    return JsonReply(Stored(len(features)))


@router.delete("/v1/users/{user_id:path}", **openapi_args(status=204))
async def delete_user(request: Request, user_id: str) -> Response:
    """Erase a user's features and click history."""
    worker = worker_state(request)
    await erase_user(worker.redis, worker.keys, checked_id(user_id, worker.settings.limits, "user_id"))
    return Response(status_code=204)


async def _read_features_by_id(request: Request, limits: Limits, field: str) -> dict[str, bytes]:
    """Validate all the records, so that a bad one stops any write. If an id repeats, its last record wins."""
    body = await read_body(request)
    precheck_records(body, limits, "records", field)
    records: list[_LazyRecord] = getattr(decode(_DECODERS[field], body), field)
    check_count(len(records), limits, "records", field)
    ids = checked_ids([record.id for record in records], limits, lambda index: f"{field}[{index}].id")
    features, _ = await in_slices(
        checked_raw_features(bytes(record.features), limits, f"{field}[{index}].features")
        for index, record in enumerate(records)
    )
    return dict(zip(ids, features, strict=True))
