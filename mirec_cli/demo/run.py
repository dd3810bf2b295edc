"""`mirec demo`: `mirec up` with a packaged model, a catalogue and simulated users."""

import asyncio
import json
import os
import tempfile
import time
from contextlib import nullcontext, suppress
from pathlib import Path

import msgspec

from mirec import AsyncClient
from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, connect, redacted_url
from mirec.redis.keys import Keys
from mirec.settings import Settings, load_settings
from mirec.store.features import FeatureWrite, item_key, user_key, write_features
from mirec.structured_log import start_logging
from mirec.wire.completeness import Completeness
from mirec_cli.demo.traffic import send_visits
from mirec_cli.processes.checks import url_of
from mirec_cli.processes.up import run_stack
from simulator.world import World

FEED = "home"

_PACKAGE = Path(__file__).parent
_SETTINGS_FILE = "demo.toml"
_VISITS_PER_SECOND = 25
# Shares are printed often while they converge on their bounds, and seldom after that.
_FIRST_MINUTE_INTERVAL_SECONDS = 5
_LATER_INTERVAL_SECONDS = 60


def run_demo(*, port: int | None, data_dir: Path | None, traffic: bool, experiment: bool) -> None:
    # The demo's made-up traffic and short retention must not reach a deployment's keys or logs.
    for variable in ("MIREC_NAMESPACE", "MIREC_ARCHIVE__DIR"):
        os.environ.pop(variable, None)
    if data_dir and (data_dir / "logs").exists() and not (data_dir / _SETTINGS_FILE).exists():
        raise MirecError(f"{data_dir} holds logs that are not a demo's; choose another --data-dir")
    with nullcontext(data_dir) if data_dir else tempfile.TemporaryDirectory(prefix="mirec-demo-") as folder:
        config = _write_settings(Path(folder), experiment=experiment)
        settings = load_settings(config, port=port, data_dir=Path(folder))
        start_logging(settings.log_level)
        world = World()
        asyncio.run(
            run_stack(
                config,
                settings,
                before_serving=lambda: _store_catalogue(settings, world),
                once_ready=lambda: _announce_and_send_traffic(settings, world, traffic=traffic),
            )
        )


def _write_settings(folder: Path, *, experiment: bool) -> Path:
    """Copy the demo's settings into `folder`, with the absolute path of the packaged model."""
    folder.mkdir(parents=True, exist_ok=True)
    bundle = json.dumps(str(_PACKAGE / "bundle"), ensure_ascii=False)
    path = folder / _SETTINGS_FILE
    text = (_PACKAGE / "demo.toml").read_text("utf-8").replace('"bundle"', bundle)
    if experiment:
        text += (_PACKAGE / "experiment.toml").read_text("utf-8")
    path.write_text(text, "utf-8")
    return path


async def _store_catalogue(settings: Settings, world: World) -> None:
    keys = Keys(settings.namespace)
    redis = connect(settings.redis_address)
    records = {item_key(keys, str(item.id)): item for item in world.item_records()}
    records |= {user_key(keys, str(user.id)): user for user in world.user_records()}
    try:
        await write_features(
            redis,
            {key: FeatureWrite(msgspec.json.encode(record.features)) for key, record in records.items()},
        )
    except REDIS_ERRORS as error:
        raise MirecError(
            f"cannot store the catalogue at {redacted_url(settings.redis_address)}: {error}"
        ) from None
    finally:
        await redis.aclose()


async def _announce_and_send_traffic(settings: Settings, world: World, *, traffic: bool) -> None:
    url = url_of(settings)
    print(
        f"mirec is up. The operators' page is at {url}\n\n"
        f"Scroll and click through a feed yourself at {url}/static/demo-feed.html\n\n"
        f"Ask for a page:\n\n  {_curl_line(url, world)}\n\n"
        "Ctrl-C stops everything.\n",
        flush=True,
    )
    if traffic:
        key = next((key.get_secret_value() for key in settings.admin_keys + settings.api_keys), None)
        async with AsyncClient(url, key) as client:
            await asyncio.gather(
                send_visits(client, FEED, world, per_second=_VISITS_PER_SECOND),
                _print_shares(client, settings),
            )


def _curl_line(url: str, world: World) -> str:
    catalogue = world.catalogue
    channels = {
        name: [{"id": item_id} for item_id in catalogue.ids[start : start + 2]]
        for name, start in zip(world.channels[:3], catalogue.starts, strict=False)
    }
    body = {"user": {"id": world.population.ids[0]}, "page_size": 3, "channels": channels}
    return f"curl {url}/v1/feeds/{FEED}/rank -d '{json.dumps(body, separators=(',', ':'))}'"


async def _print_shares(client: AsyncClient, settings: Settings) -> None:
    channels = settings.feeds[FEED].channels
    bounds = [
        f"{channel.min_share:.0%}" + (f"-{channel.max_share:.0%}" if channel.max_share < 1 else "+")
        for channel in channels.values()
    ]
    print("Simulated users are scrolling. Each channel's share of today's exposures, and its price:\n")
    print(_row("", "exposures", list(channels)), _row("", "promised", bounds), sep="\n", flush=True)
    started = time.monotonic()
    await asyncio.sleep(2)
    while True:
        elapsed = time.monotonic() - started
        with suppress(MirecError):
            print(_shares_row(elapsed, await client.completeness(FEED)), flush=True)
        await asyncio.sleep(_FIRST_MINUTE_INTERVAL_SECONDS if elapsed < 60 else _LATER_INTERVAL_SECONDS)


def _shares_row(elapsed: float, completeness: Completeness) -> str:
    cells = [f"{channel.share:.1%} {channel.price:+.3f}" for channel in completeness.channels.values()]
    return _row(f"{elapsed:.0f} s", f"{completeness.exposures:,}", cells)


def _row(when: str, exposures: str, cells: list[str]) -> str:
    return f"{when:>7}{exposures:>11}" + "".join(f"{cell:>15}" for cell in cells)
