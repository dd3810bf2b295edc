"""Checks that each feed's and each arm's model is there, and fits its settings."""

from collections.abc import Callable, Iterator
from concurrent.futures import wait
from functools import partial

from mirec.daemon_thread import in_daemon_thread
from mirec.errors import MirecError
from mirec.experiments.caps import arms_over_caps
from mirec.settings import FeedSettings, Settings
from mirec_cli.preflight.finding import Finding


def check_models(settings: Settings, seconds: float) -> Iterator[Finding]:
    """Read all the models at once, and give up on those that take longer than `seconds`."""
    checks: dict[str, Callable[[str], Finding]] = {}
    for name, feed in settings.feeds.items():
        checks[f"model of {name}"] = partial(_check_model, settings, name)
        if feed.experiments:
            checks[f"experiment on {name}"] = partial(_check_experiment, name, feed)
    running = {check: in_daemon_thread(partial(run, check)) for check, run in checks.items()}
    wait(running.values(), seconds)
    for check, result in running.items():
        try:
            yield result.result(timeout=0)
        except TimeoutError:
            detail = f"reading the {check} took over {seconds} s; does its volume hang?"
            yield Finding("failed", check, detail, is_transient=True)
        except (MirecError, OSError) as error:
            yield Finding("failed", check, str(error))


def _check_model(settings: Settings, name: str, check: str) -> Finding:
    feed = settings.feeds[name]
    if (path := feed.model) is None:
        return Finding("ok", check, "none: pages are blended by the callers' scores")
    # Imported here because ONNX Runtime is slow to load, and is needed only if there is a model.
    from mirec.bundle import bundle_stamp
    from mirec.bundle.compatibility import load_for_feed
    from mirec.bundle.folder import RUNS_FILE

    is_retrained = any(each.retrain and each.model == path for each in settings.feeds.values())
    if is_retrained and not path.is_file() and bundle_stamp(path) is None:
        return Finding("ok", check, f"none yet: callers' scores stand in until one is trained into {path}")
    if not path.exists():
        detail = f"feeds.{name}.model: {path} does not exist; if a model is to come, make it an empty folder"
        return Finding("failed", check, detail)
    if path.is_dir() and all(each.name.startswith(".") or each.name == RUNS_FILE for each in path.iterdir()):
        return Finding("warning", check, f"{path} is empty: callers' scores stand in until it holds a bundle")
    bundle = load_for_feed(name, feed, path)
    return Finding("ok", check, f"{bundle.id} loads, and predicts {', '.join(bundle.actions)}")


def _check_experiment(name: str, feed: FeedSettings, check: str) -> Finding:
    if feed.model or feed.arms_with_own_model:
        from mirec.bundle.compatibility import check_arms

        check_arms(name, feed)
    if over_cap := next(arms_over_caps(feed, feed.arms), None):
        return Finding("warning", check, over_cap.detail)
    return Finding("ok", check, f"{feed.experiment} has the arms {', '.join(feed.arms)}")
