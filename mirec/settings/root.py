"""The settings of a whole deployment."""

import hashlib
import os
import re
import tempfile
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mirec.errors import require_version
from mirec.settings.feeds import FeedSettings
from mirec.settings.values import Bytes, FilePath, Name, Seconds, Section, folder_name

SETTINGS_VERSION = 1
# macOS allows 104 bytes in a socket's path, Linux 108.
_MAX_SOCKET_PATH_BYTES = 100


def _split_commas(value: object) -> object:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def _lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _origin(text: str) -> str:
    """Spell an origin as browsers do: in lower case, with no final slash and no default port."""
    origin = text.lower().removesuffix("/")
    if origin != "*" and not re.fullmatch(r"[a-z][a-z0-9+.-]*://[a-z0-9_.*:\[\]-]+", origin):
        raise ValueError('expected a scheme and an ASCII host with no path, such as "https://shop.example"')
    return re.sub(r"^(https://.*):443$|^(http://.*):80$", r"\1\2", origin)


AccessKeys = Annotated[tuple[Annotated[SecretStr, Field(min_length=1)], ...], BeforeValidator(_split_commas)]
Hosts = Annotated[tuple[str, ...], BeforeValidator(_split_commas)]
Origins = Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], BeforeValidator(_split_commas)]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(_lower_case)]


class Limits(Section):
    """The `[limits]` table: the largest requests and feeds that are accepted."""

    body_bytes: int = Field(8 * 2**20, ge=1024, description="Maximum size of a request body, in bytes.")
    candidates: int = Field(5000, ge=1, description="Maximum number of candidates in a request.")
    channels: int = Field(64, ge=1, le=255, description="Maximum number of channels in a feed.")
    slots: int = Field(100, ge=1, description="Maximum number of items on a page.")
    events: int = Field(10_000, ge=1, description="Maximum number of events in a request.")
    records: int = Field(10_000, ge=1, description="Maximum number of items or users in one upsert.")
    id_length: int = Field(256, ge=36, description="Maximum number of characters in an id or a name.")
    features: int = Field(256, ge=1, description="Maximum number of features of an item, user or context.")
    feature_bytes: int = Field(
        65_536,
        ge=64,
        description="Maximum size of one item's, user's or context's features, in bytes of JSON.",
    )
    client_events: int = Field(
        50,
        ge=1,
        description="Events a second that one worker takes from one address with a client key, "
        "besides those that their served pages allow. Twenty seconds' worth may come at once.",
    )
    id_list: int = Field(10_000, ge=1, description="Maximum number of ids in `history` or `exclude`.")


class ServingSettings(Section):
    """The `[serving]` table: the rankers' deadlines, memory budgets and retention of user state."""

    redis_deadline: Seconds = Field(
        0.015, description="How long ranking waits for a reply from Redis before going on without it."
    )
    max_queue: Seconds = Field(
        0.025,
        description="Sustained queueing time above which a worker sheds requests with a 503. "
        "Above half of it, pages are filled by the light scorer alone.",
    )
    drain: Seconds = Field(
        2,
        description="How long a server goes on answering after SIGTERM, with `/readyz` at 503. "
        "Make it longer than your load balancer takes to notice.",
    )
    connection_age: Seconds = Field(
        300,
        description="About how long a client's connection is kept, so that new workers get their share.",
    )
    item_cache_mb: int = Field(160, ge=1, description="Memory for cached items in each worker, in megabytes.")
    history_ttl: Seconds = Field(90 * 86400, description="How long an inactive user's clicks are kept.")
    item_ttl: Seconds | None = Field(
        None,
        description="How long an item's features are kept, unless it has its own `ttl`. Default: always.",
    )
    user_ttl: Seconds | None = Field(None, description="The same for a user's features.")
    session_items: int = Field(
        2000,
        ge=100,
        description="How many of a session's latest items are remembered, so that none is repeated.",
    )
    page_log_mb: int = Field(
        256,
        ge=1,
        description="Redis memory for each partition's pages that are not yet archived, in megabytes.",
    )


class ArchiveSettings(Section):
    """The `[archive]` table: where and how the archiver writes the training logs."""

    dir: FilePath | None = Field(
        None, description="Folder for the logs, with a subfolder for each feed. Default: `<data_dir>/logs`."
    )
    retention: Seconds = Field(30 * 86400, description="How long logs are kept. Older days are deleted.")
    max_size: Bytes | None = Field(
        None,
        gt=0,
        description='Largest size of all feeds\' logs, such as `"100GB"`. '
        "The oldest days are deleted to keep to it. Default: no limit.",
    )
    reserve: Bytes | None = Field(
        None,
        description="Free space to leave on the logs' disk. Below twice this, fewer pages are logged. "
        "Default: 2 GB, or a tenth of the disk if that is less.",
    )
    attribution: Seconds = Field(
        7 * 86400, description="How long after a page is served an action is still attributed to it."
    )
    flush_interval: Seconds = Field(5, description="Time between the archiver's writes to disk.")


class Settings(Section):
    """The whole settings file: its top-level keys and every table."""

    version: int = Field(SETTINGS_VERSION, ge=1, description="Format version of this file.")
    redis_url: SecretStr | None = Field(
        None, description="URL of the Redis server. Leave it out to use the Valkey that `mirec up` runs."
    )
    allow_lossy_redis: bool = Field(
        False, description="Start on a Redis that may evict keys, or that loses them when it restarts."
    )
    namespace: str = Field("mirec", pattern=r"^[\w.-]{1,64}$", description="Prefix of every Redis key.")
    host: str = Field("127.0.0.1", description="Address to listen on.")
    port: int = Field(8000, ge=1, le=65535, description="Port to listen on.")
    workers: int = Field(1, ge=1, le=256, description="Number of ranker processes. Use one for each core.")
    data_dir: FilePath = Field(
        Path("mirec-data"), description="Folder for the embedded Valkey, the logs and retrained models."
    )
    api_keys: AccessKeys = Field((), description="Keys that may rank, report events and use the features.")
    viewer_keys: AccessKeys = Field((), description="Keys that may read shares, bounds, costs and metrics.")
    admin_keys: AccessKeys = Field((), description="Keys that may do everything, including changing bounds.")
    client_keys: AccessKeys = Field(
        (), description="Keys for browsers and phones. They may only report events of served pages."
    )
    allowed_origins: Origins = Field(
        (),
        description="Sites whose pages may report events, such as `https://shop.example`. "
        "`*` stands for any text.",
    )
    client_address_header: str | None = Field(
        None,
        pattern=r"^[A-Za-z0-9_-]+$",
        description="Header in which your proxy gives the sender's address, such as `X-Forwarded-For`. "
        "It matters only to `limits.client_events`.",
    )
    insecure: bool = Field(
        False, description="With no keys set, allow listening beyond loopback, and requests through a proxy."
    )
    allowed_hosts: Hosts = Field(
        (), description="Names accepted in the `Host` header when no keys are set, besides loopback."
    )
    log_level: LogLevel = Field(
        "info", description="Lowest level that is logged: `debug`, `info`, `warning` or `error`."
    )
    limits: Limits = Limits()
    serving: ServingSettings = ServingSettings()
    archive: ArchiveSettings = ArchiveSettings()
    feeds: dict[Name, FeedSettings] = Field(min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _readable_version(cls, values: object) -> object:
        # This runs before the other checks, so that a later release's new keys are not reported as mistakes.
        if isinstance(values, dict) and isinstance(values.get("version"), int):
            require_version("the settings file", found=values["version"], supported=SETTINGS_VERSION)
        return values

    @field_validator("feeds")
    @classmethod
    def _with_model_folders(
        cls, feeds: dict[str, FeedSettings], info: ValidationInfo
    ) -> dict[str, FeedSettings]:
        """Give each retrained feed a model folder of its own."""
        folders = info.data.get("data_dir", Path()) / "models"
        owners: dict[Path, str] = {}
        for name, feed in feeds.items():
            if feed.retrain:
                model = feed.model or folders / folder_name(name)
                if (owner := owners.setdefault(model, name)) != name:
                    raise ValueError(f"{owner} and {name} share a model, so only one of them may set retrain")
                feeds[name] = feed.model_copy(update={"model": model})
        return feeds

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        for name, feed in self.feeds.items():
            if "/" in name:
                raise ValueError(f"feeds.{name}: a feed's name is part of its URL, so it cannot hold a slash")
            if feed.page_size > self.limits.slots:
                raise ValueError(f"feeds.{name}.page_size is above limits.slots ({self.limits.slots})")
            if len(feed.channels) > self.limits.channels:
                raise ValueError(
                    f"feeds.{name}.channels has more than limits.channels ({self.limits.channels})"
                )
        return self

    @model_validator(mode="after")
    def _client_keys_are_apart(self) -> Self:
        if self.client_keys and not (self.api_keys or self.admin_keys):
            raise ValueError("client_keys: set api_keys too, or anybody could rank and write features")
        if set(self.client_keys) & {*self.api_keys, *self.viewer_keys, *self.admin_keys}:
            raise ValueError("client_keys: anybody can read these, so none may also be another kind of key")
        return self

    @property
    def takes_client_events(self) -> bool:
        """Whether events can come from senders that are not trusted: with a client key, or needing none."""
        has_keys = self.api_keys or self.viewer_keys or self.admin_keys
        return bool(self.client_keys if has_keys else self.allowed_origins)

    @property
    def origin_pattern(self) -> str:
        """A regular expression for the whole of an allowed origin."""
        return "|".join(re.escape(origin).replace(r"\*", ".*") for origin in self.allowed_origins)

    @property
    def embedded_socket(self) -> Path:
        """The socket of this data folder's embedded Valkey, or a link to it if its path is too long."""
        folder = self.data_dir.resolve()
        socket = folder / "valkey" / "valkey.sock"
        if len(bytes(socket)) <= _MAX_SOCKET_PATH_BYTES:
            return socket
        digest = hashlib.sha256(bytes(folder)).hexdigest()[:16]
        name = Path(f"mirec-{os.getuid()}-{digest}", "valkey.sock")
        link = tempfile.gettempdir() / name
        return link if len(bytes(link)) <= _MAX_SOCKET_PATH_BYTES else "/tmp" / name

    @property
    def redis_address(self) -> str:
        """The Redis URL to connect to. It may hold a password, so it must never be logged."""
        return (
            self.redis_url.get_secret_value()
            if self.redis_url
            else self.embedded_socket.as_uri().replace("file://", "unix://", 1)
        )

    @property
    def archive_dir(self) -> Path:
        return self.archive.dir or self.data_dir / "logs"
