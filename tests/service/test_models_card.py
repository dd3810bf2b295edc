"""A feed's training runs on the operators' page, in `mirec status` and in the metrics."""

import os
import time

from playwright.sync_api import expect

from mirec.bundle.folder import RUNS_FILE, write_files
from mirec.bundle.runs import Comparison, Figures, Run, record_run
from tests.service.model.test_model_reload import demo_files
from tests.support.calls import offered, rank
from tests.support.processes import run_mirec
from tests.support.waiting import wait_for

SETTINGS = """
[feeds.home]
retrain = "1d"
channels.products = {}
[feeds.damaged]
model = "damaged"
channels.products = {}
"""
FOLDERS = ["damaged"]
REASON = "the <img src=x onerror=alert(1)> rate has collapsed"


def overview(server, feed):
    return server.http.get(f"/v1/feeds/{feed}/overview").json()


def test_the_runs_are_shown_with_their_figures_and_the_reason_for_a_refusal(server, browser):
    (folder := server.log.parent / "mirec-data/models/home").mkdir(parents=True)
    now_ms = round(time.time() * 1000)
    record_run(folder, Run(now_ms - 2000, "failed", "training was killed"))
    reply = rank(server.http, channels={"products": offered("p", 10)})
    assert (reply["model"], "model_failed" in reply["degraded"]) == (None, False)
    model = write_files(folder, demo_files())
    comparison = Comparison("click", 120, 700, 90, Figures(0.31, 0.82), Figures(0.38, 0.5))
    record_run(folder, Run(now_ms - 1000, "accepted", None, model, 1000, comparison))
    record_run(folder, Run(now_ms, "refused", REASON, pages=2000))
    wait_for(lambda: overview(server, "home")["rankers"]["models"] == [model])

    with browser.new_context() as context:
        page = context.new_page()
        page.route("**/plotly.min.js", lambda route: route.abort())
        page.goto(server.url)
        rows = page.locator("#runs tbody tr")
        expect(rows).to_have_count(3, timeout=30_000)
        expect(rows.first).to_contain_text("RefusedThe <img src=x onerror=alert(1)> rate has collapsed.")
        cells = [f"{model} in use", "Accepted", "1,000", "0.820", "–", "0.3100", "–", "0.3800"]
        expect(rows.nth(1).locator("td")).to_have_text(cells)
        expect(page.locator("#models-note")).to_contain_text("Learned live: 0 events, 0 items")
        expect(page.locator("#banner")).to_contain_text("No `mirec retrain` is running")

    printed = run_mirec("status", "--url", server.url, "--feed", "home").stdout
    assert f"Model {model} is in use" in printed
    assert f"gave no model (refused): {REASON}" in printed
    metrics = server.http.get("/metrics").text
    assert 'mirec_retraining_stalled{feed="home"} 1.0' in metrics
    assert 'mirec_retraining_stalled{feed="damaged"} 0.0' in metrics


def test_a_folder_that_is_damaged_or_hangs_costs_only_the_list_of_runs(server):
    folder = server.log.parent / "damaged"
    (folder / RUNS_FILE).write_text("{")
    assert "is damaged" in overview(server, "damaged")["models"]["error"]

    (folder / RUNS_FILE).unlink()
    os.mkfifo(folder / "older.json")
    assert overview(server, "damaged")["models"]["error"] == "the model folder does not answer"
