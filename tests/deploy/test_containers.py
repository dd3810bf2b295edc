"""Tests the Dockerfile, the compose file and the Kubernetes manifests.

The files' commands run locally, with local paths and ports. test_image.py builds the image itself.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import kubernetes_validate
import pytest
import typer.main
import yaml
from prometheus_client.parser import text_string_to_metric_families

from mirec import Candidate, Client, Event, RankRequest
from mirec.settings import Settings, load_settings
from mirec_cli.app import app
from mirec_cli.processes.supervisor import Child
from tests.support.paths import ROOT
from tests.support.processes import MIREC, Process, Valkey, run_mirec
from tests.support.waiting import free_port, wait_for

DOCKERFILE = [
    line.split(maxsplit=1)
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    if line and not line.startswith("#")
]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
MANIFESTS = [
    resource
    for path in sorted((ROOT / "deploy/kubernetes").glob("*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
]
PODS = [manifest["spec"]["template"] for manifest in MANIFESTS if manifest["kind"] == "Deployment"]
(CRON_JOB,) = [manifest["spec"] for manifest in MANIFESTS if manifest["kind"] == "CronJob"]
PODS.append(CRON_JOB["jobTemplate"]["spec"]["template"])
KEYS = {"MIREC_API_KEYS": "api-secret", "MIREC_ADMIN_KEYS": "admin-secret"}
# The metrics of groups and of budgets exist only on a feed that has some.
BUDGETS = {
    "MIREC_FEEDS__HOME__CHANNELS__ADS__MAX_TOTAL": "100",
    "MIREC_FEEDS__HOME__GROUPS__NEW__MATCH__SELLER": "new",
    "MIREC_FEEDS__HOME__GROUPS__NEW__MAX_TOTAL": "100",
}


def instruction(name):
    return [arguments for found, arguments in DOCKERFILE if found == name]


def image_environment(data_dir):
    env = dict(pair.split("=", 1) for pair in instruction("ENV")[0].split() if not pair.startswith("PATH="))
    settings, destination = next(copy.split()[-2:] for copy in instruction("COPY") if "deploy/" in copy)
    config = env["MIREC_CONFIG"].replace(destination, str(ROOT / settings))
    return env | {"MIREC_CONFIG": config, "MIREC_DATA_DIR": str(data_dir)}


def on_loopback():
    return {"MIREC_HOST": "127.0.0.1", "MIREC_PORT": str(free_port())}


def is_healthy(env, python=sys.executable):
    _, *arguments = json.loads(instruction("HEALTHCHECK")[0].partition("CMD")[2])
    return subprocess.run([python, *arguments], env=os.environ | env, capture_output=True).returncode == 0


def interpolated(text, variables):
    """Expand Compose's ${NAME}, ${NAME:-default} and ${NAME:?message}."""

    def value(match):
        name, operator, argument = match.groups()
        return variables[name] if name in variables or operator != "-" else argument

    while (expanded := re.sub(r"\$\{(\w+)(?::([-?])([^{}]*))?\}", value, text)) != text:
        text = expanded
    return text


@pytest.fixture(scope="module")
def composed(tmp_path_factory):
    """Run the compose file's mirec services and Redis, and yield each mirec service's environment."""
    folder = tmp_path_factory.mktemp("compose")
    envs = {}
    program, *options = COMPOSE["redis"]["command"]
    with ExitStack() as stops:
        redis = Valkey(folder / "redis", *options, binary=shutil.which(program))
        stops.callback(redis.stop)
        for name in ("archiver", "controller", "ranker"):
            given = {key: interpolated(text, KEYS) for key, text in COMPOSE[name]["environment"].items()}
            env = envs[name] = image_environment(folder) | given | on_loopback() | BUDGETS
            env["MIREC_REDIS_URL"] = env["MIREC_REDIS_URL"].replace("redis:6379", f"127.0.0.1:{redis.port}")
            command = [env["MIREC_PORT"] if part == "8000" else part for part in COMPOSE[name]["command"]]
            stops.callback(Process([*MIREC, *command], folder / f"{name}.log", env).stop)
        for name in ("controller", "ranker"):
            wait_for(lambda name=name: is_healthy(envs[name]), timeout=90, interval=0.3)
        yield envs


def url_of(env):
    return f"http://127.0.0.1:{env['MIREC_PORT']}"


def serve_one_page(env):
    with Client(url_of(env), KEYS["MIREC_API_KEYS"]) as app, Client(url_of(env), "admin-secret") as operator:
        before = operator.completeness("home").exposures
        page = app.rank("home", RankRequest({"products": [Candidate("p1")]}))
        app.report("home", [Event("exposure", page.request_id, "p1", "products")])
        wait_for(lambda: operator.completeness("home").exposures > before)


def test_the_compose_services_rank_count_and_archive(composed):
    serve_one_page(composed["ranker"])

    wait_for(lambda: list(Path(composed["archiver"]["MIREC_DATA_DIR"]).rglob("*.parquet")), timeout=60)


def test_the_compose_redis_is_set_up_as_check_wants(composed):
    report = json.loads(run_mirec("check", "--json", env=os.environ | composed["ranker"]).stdout)

    results = {check["check"]: check["result"] for check in report["checks"]}
    assert (results["eviction"], results["persistence"]) == ("ok", "ok")


def test_the_health_check_fails_when_nothing_listens():
    assert not is_healthy(on_loopback())


def test_compose_publishes_only_the_ranker_and_has_no_default_key():
    assert [name for name, service in COMPOSE.items() if "ports" in service] == ["ranker"]
    for key in KEYS:
        with pytest.raises(KeyError, match=key):
            interpolated(COMPOSE["ranker"]["environment"][key], {})
    assert interpolated(COMPOSE["ranker"]["environment"]["MIREC_VIEWER_KEYS"], {}) == ""


def test_compose_passes_on_every_kind_of_key():
    kinds = {f"MIREC_{key.upper()}" for key in Settings.model_fields if key.endswith("_keys")}
    given = {kind: interpolated(COMPOSE["ranker"]["environment"][kind], KEYS | {kind: "k"}) for kind in kinds}
    assert given == dict.fromkeys([*KEYS, "MIREC_VIEWER_KEYS", "MIREC_CLIENT_KEYS"], "k")


def test_the_archiver_and_a_training_seek_each_others_node():
    pods = {pod["spec"]["containers"][0]["name"]: pod for pod in PODS}
    for name, other in (("archiver", "retrainer"), ("retrainer", "archiver")):
        ((rule,),) = pods[name]["spec"]["affinity"]["podAffinity"].values()
        assert (
            rule.get("podAffinityTerm", rule)["labelSelector"]["matchLabels"]
            == pods[other]["metadata"]["labels"]
        )


def test_the_image_is_not_root_and_would_not_listen_without_keys(tmp_path):
    result = run_mirec("check", env=os.environ | image_environment(tmp_path), check=False)

    assert "no keys" in result.stderr
    assert int(instruction("USER")[-1].partition(":")[0]) > 0


def test_every_command_in_the_files_is_one_that_mirec_takes():
    commands = [json.loads(instruction("CMD")[0])]
    commands += [service["command"] for service in COMPOSE.values() if "build" in service]
    commands += [pod["spec"]["containers"][0]["args"] for pod in PODS]

    for name, *arguments in commands:
        command = typer.main.get_command(app).commands[name]
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert {part for part in arguments if part.startswith("--")} <= flags


@pytest.mark.parametrize(
    "resource", MANIFESTS, ids=lambda manifest: f"{manifest['kind']}-{manifest['metadata']['name']}"
)
def test_a_manifest_matches_the_kubernetes_schema(resource):
    kubernetes_validate.validate(resource, "1.33", strict=True)


def test_the_schema_check_catches_a_misspelled_field():
    budget = next(manifest for manifest in MANIFESTS if manifest["kind"] == "PodDisruptionBudget")

    with pytest.raises(kubernetes_validate.ValidationError, match="maxUnavailible"):
        kubernetes_validate.validate({**budget, "spec": {"maxUnavailible": 1}}, "1.33", strict=True)


def test_what_a_manifest_refers_to_exists(write_settings):
    named = {(manifest["kind"], manifest["metadata"]["name"]): manifest for manifest in MANIFESTS}
    for spec in (manifest.get("spec", {}) for manifest in MANIFESTS):
        if selector := spec.get("selector"):
            assert selector.get("matchLabels", selector) in [pod["metadata"]["labels"] for pod in PODS]
        if target := spec.get("scaleTargetRef"):
            assert (target["kind"], target["name"]) in named
    for volume in (volume for pod in PODS for volume in pod["spec"]["volumes"]):
        if claim := volume.get("persistentVolumeClaim"):
            assert ("PersistentVolumeClaim", claim["claimName"]) in named

    settings = load_settings(write_settings(named["ConfigMap", "mirec"]["data"]["mirec.toml"]))
    mounts = named["Deployment", "mirec-ranker"]["spec"]["template"]["spec"]["containers"][0]["volumeMounts"]
    assert str(settings.feeds["home"].model.parent) in [mount["mountPath"] for mount in mounts]


def test_the_retrainers_have_torch_and_write_where_the_rankers_read(write_settings):
    stages = [arguments.split()[-1] for arguments in instruction("FROM")]
    assert COMPOSE["retrainer"]["build"]["target"] in stages[:-1]
    *shared, bundles = COMPOSE["archiver"]["volumes"]
    assert (shared, [*shared, bundles]) == (COMPOSE["ranker"]["volumes"], COMPOSE["retrainer"]["volumes"])
    assert bundles.endswith("/bundles:/etc/mirec/bundles")
    config = write_settings('[feeds.home]\nretrain = "1d"\nchannels.a = {}')
    assert (
        load_settings(config, environ=image_environment("/data")).feeds["home"].model.is_relative_to("/data")
    )

    def claims(name):
        (pod,) = [pod["spec"] for pod in PODS if pod["spec"]["containers"][0]["name"] == name]
        paths = {mount["name"]: mount["mountPath"] for mount in pod["containers"][0]["volumeMounts"]}
        return {
            paths[volume["name"]]: claim["claimName"]
            for volume in pod["volumes"]
            if (claim := volume.get("persistentVolumeClaim"))
        }

    assert claims("retrainer") == claims("archiver") == claims("ranker") | {"/data": "mirec-logs"}
    assert CRON_JOB["concurrencyPolicy"] == "Forbid"


def test_a_ranker_has_time_to_drain_and_stop(write_settings):
    (settings_map,) = [manifest for manifest in MANIFESTS if manifest["kind"] == "ConfigMap"]
    (pod,) = [pod["spec"] for pod in PODS if pod["spec"]["containers"][0]["name"] == "ranker"]
    _, delay = pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"]

    for config, grace_seconds in [
        (
            write_settings(settings_map["data"]["mirec.toml"]),
            pod["terminationGracePeriodSeconds"] - int(delay),
        ),
        (ROOT / "deploy/settings/mirec.toml", int(COMPOSE["ranker"]["stop_grace_period"].removesuffix("s"))),
    ]:
        assert load_settings(config).serving.drain + Child.stop_seconds < grace_seconds


@pytest.mark.parametrize("name", ["ranker", "controller"])
def test_the_pods_probes_are_answered_without_a_key(composed, name):
    (container,) = [spec for pod in PODS for spec in pod["spec"]["containers"] if spec["name"] == name]

    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        url = url_of(composed[name]) + container[probe]["httpGet"]["path"]
        wait_for(lambda url=url: httpx.get(url, trust_env=False).is_success)


def test_every_series_that_an_alert_names_is_in_the_metrics(composed):
    rules = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"][0]["rules"]
    selectors = re.findall(r'(mirec_\w+)(?:\{(\w+)(?:=~|!=|=)"(.*?)"\})?', " ".join(r["expr"] for r in rules))
    wanted = {(name, label, value) for name, label, values in selectors for value in values.split("|")}

    def all_scraped():
        serve_one_page(composed["ranker"])
        headers = {"Authorization": "Bearer admin-secret"}
        text = httpx.get(url_of(composed["ranker"]) + "/metrics", headers=headers, trust_env=False).text
        samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
        found = {(sample.name, *label) for sample in samples for label in [("", ""), *sample.labels.items()]}
        print("missing:", wanted - found)
        return wanted <= found

    assert len(wanted) > len(rules)
    wait_for(all_scraped)


@pytest.mark.long
def test_the_images_install_runs_without_torch(tmp_path, started):
    context = tmp_path / "src"
    prefix = tmp_path / "opt"
    for kept in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (context / kept).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if (ROOT / kept).is_dir() else shutil.copy)(ROOT / kept, context / kept)
    install = next(run for run in instruction("RUN") if "pip install" in run)
    install = install.replace("/opt/mirec", str(prefix))
    install = install.replace("python", shlex.quote(sys.executable), 1)

    subprocess.run(install, shell=True, check=True, cwd=context, env=os.environ | {"EXTRAS": ""})
    shutil.rmtree(context)

    assert list(prefix.glob("lib/*/site-packages/onnxruntime"))
    assert not list(prefix.glob("lib/*/site-packages/torch"))
    env = image_environment(tmp_path / "data") | on_loopback() | KEYS
    program, *arguments = json.loads(instruction("ENTRYPOINT")[0]) + json.loads(instruction("CMD")[0])
    started(Process([prefix / "bin" / program, *arguments], tmp_path / "up.log", env, cwd=tmp_path))
    wait_for(lambda: is_healthy(env, prefix / "bin/python"), timeout=90, interval=0.5)
    serve_one_page(env)
    for path in ("/", "/static/main.js", "/static/plotly.min.js"):
        assert httpx.get(url_of(env) + path, trust_env=False).is_success


@pytest.mark.long
def test_the_compose_load_test_reaches_the_ranker(composed):
    locust = COMPOSE["locust"]
    command = [part.replace("http://ranker:8000", url_of(composed["ranker"])) for part in locust["command"]]
    env = {name: interpolated(text, KEYS) for name, text in locust["environment"].items()}

    # The budget is loose, because speed is measured by the benchmarks.
    run_mirec(*command, "--duration", 8, "--rate", 15, "--budget-ms", 10_000, env=os.environ | env)
