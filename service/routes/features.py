"""The feature store's routes, which write, read and delete items and users."""

import time

from fastapi import APIRouter, Depends, Request, Response

from mirec.logs.records import NO_FEATURES_JSON, decode_features
from mirec.parsing.absent import is_no_user
from mirec.redis.connection import mget
from mirec.settings.values import DAY_SECONDS
from mirec.store.erasures import Erasure, record_erasure
from mirec.store.features import item_key, read_features, user_key
from mirec.store.histories import decode_history, erase_user, history_key
from mirec.wire.decoding import clipped
from mirec.wire.features import (
    FeatureNames,
    ItemsUpsert,
    Record,
    Stored,
    StoredRecord,
    StoredUser,
    UsersUpsert,
)
from mirec.wire.validation import checked_id
from service.http.auth import authoriser_of, require_api_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.routes.feature_writes import Kind, SentRecord, read_records, write_records
from service.state import worker_state

router = APIRouter(tags=["feature store"])

_API_KEY = [Depends(require_api_role)]
_ITEMS = ItemsUpsert([Record("p1", {"price": 12.5, "tags": ["shoes", "sale"]})])
_USERS = UsersUpsert([Record("u1", {"age": 31})])
_ITEM_CHANGES = ItemsUpsert([Record("p1", {"price": 9.9, "tags": None}, "6h")])


@router.put("/v1/items", dependencies=_API_KEY, **openapi_args(ItemsUpsert, Stored, 200, _ITEMS, Stored(1)))
async def put_items(request: Request) -> Response:
    """Replace these items' features. An item sent with no features is deleted."""
    return await _write(request, "items", merge=False)


@router.patch(
    "/v1/items", dependencies=_API_KEY, **openapi_args(ItemsUpsert, Stored, 200, _ITEM_CHANGES, Stored(1))
)
async def update_items(request: Request) -> Response:
    """Change only the features that are named. Null removes one."""
    return await _write(request, "items", merge=True)


@router.get(
    "/v1/items/{item_id:path}",
    **openapi_args(reply=StoredRecord, reply_example=StoredRecord("p1", {"price": 12.5}, None)),
)
async def get_item(request: Request, item_id: str) -> Response:
    """Read an item's stored features."""
    authoriser_of(request).require(request, "api", "viewer")
    worker = worker_state(request)
    checked_id(item_id, worker.settings.limits, "item_id")
    features, ttl = await read_features(worker.redis, item_key(worker.keys, item_id))
    if features is None:
        raise Problem(404, f"no item {clipped(item_id)!r} is stored", "item_id")
    return JsonReply(StoredRecord(item_id, decode_features(features), ttl))


@router.delete("/v1/items/{item_id:path}", dependencies=_API_KEY, **openapi_args(status=204))
async def delete_item(request: Request, item_id: str) -> Response:
    """Delete an item's features, if it has any."""
    worker = worker_state(request)
    checked_id(item_id, worker.settings.limits, "item_id")
    await write_records(worker, "items", [SentRecord(item_id, NO_FEATURES_JSON, None)], merge=False)
    return Response(status_code=204)


@router.put("/v1/users", dependencies=_API_KEY, **openapi_args(UsersUpsert, Stored, 200, _USERS, Stored(1)))
async def put_users(request: Request) -> Response:
    """Replace these users' features. Their click histories are kept."""
    return await _write(request, "users", merge=False)


@router.patch("/v1/users", dependencies=_API_KEY, **openapi_args(UsersUpsert, Stored, 200, _USERS, Stored(1)))
async def update_users(request: Request) -> Response:
    """Change only the features that are named. Null removes one."""
    return await _write(request, "users", merge=True)


@router.get(
    "/v1/users/{user_id:path}",
    dependencies=_API_KEY,
    **openapi_args(reply=StoredUser, reply_example=StoredUser("u1", {"age": 31}, None, ["p7", "v3"])),
)
async def get_user(request: Request, user_id: str) -> Response:
    """Read a user's stored features and click history."""
    worker = worker_state(request)
    checked_id(user_id, worker.settings.limits, "user_id")
    features, ttl = await read_features(worker.redis, user_key(worker.keys, user_id))
    (history,) = await mget(worker.redis, [history_key(worker.keys, user_id)])
    if features is None and history is None:
        raise Problem(404, f"no user {clipped(user_id)!r} is stored", "user_id")
    return JsonReply(
        StoredUser(user_id, decode_features(features or NO_FEATURES_JSON), ttl, decode_history(history))
    )


@router.delete("/v1/users/{user_id:path}", dependencies=_API_KEY, **openapi_args(status=204))
async def delete_user(request: Request, user_id: str) -> Response:
    """Erase a user: what Redis and the models know of them now, and their traces on disk within a day."""
    worker = worker_state(request)
    settings = worker.settings
    erasure = Erasure(checked_id(user_id, settings.limits, "user_id"), int(time.time() * 1000))
    await erase_user(worker.redis, settings, user_id, now_ms=erasure.erased_ms)
    # Retention deletes whole days, so the user's last page is gone a day after it.
    keep_seconds = settings.archive.retention + DAY_SECONDS
    await record_erasure(worker.redis, worker.keys, erasure, keep_seconds=keep_seconds)
    return Response(status_code=204)


@router.get(
    "/v1/feature-names",
    dependencies=_API_KEY,
    **openapi_args(reply=FeatureNames, reply_example=FeatureNames(["price", "tags"], ["age"])),
)
async def list_feature_names(request: Request) -> Response:
    """List the features that a group, a cost, a page rule or a model in use reads, as they spell them."""
    items: set[str] = set()
    users: set[str] = set()
    worker = worker_state(request)
    for name, feed in worker.feeds.items():
        for config in worker.configs[name].with_arms:
            settings = config.settings
            items.update(settings.max_repeats, *(group.match for group in settings.groups.values()))
            items.update(bounds.cost for bounds in settings.bounded.values() if bounds.cost)
            if bundle := feed.model(config.arm).item_cache.bundle:
                schema = bundle.description.schema
                items.update(field.name for field in schema.item_fields)
                scopes = (field.name.partition(".") for field in schema.viewer_fields)
                users.update(name for scope, _, name in scopes if scope == "user")
    return JsonReply(FeatureNames(sorted(items), sorted(users)))


async def _write(request: Request, kind: Kind, *, merge: bool) -> Response:
    worker = worker_state(request)
    records = await read_records(await read_body(request), worker.settings.limits, kind, merge=merge)
    if kind == "users":
        # No request can name such a user, so the features would never be read.
        records = [record for record in records if not is_no_user(record.id)]
    await write_records(worker, kind, records, merge=merge)
    return JsonReply(Stored(len({record.id for record in records})))
