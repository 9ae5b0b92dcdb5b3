"""`scaler_gui` in a real browser and over HTTP, against a live cluster."""

import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import time
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from harness import COMMANDS, PATIENCE_SECONDS, free_port
from scaler import App, Client, Dict, Queue, SchedulerClusterCombo

VIEWS = ["Overview", "Task stream", "Progress", "Workers", "Managers", "Scaling", "Objects", "Failures", "Apps"]
BROWSER_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]

expect.set_options(timeout=PATIENCE_SECONDS * 1000)


class Gui:
    """A running `scaler_gui`, on a free port."""

    def __init__(self, address, log, *options):
        command = [COMMANDS / "scaler_gui", address, "--web-port", "0", "-bi", "0.1", "-lp", log, *options]
        self.log = log
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.link = self.next_link()
        self.port = urlsplit(self.link).port
        self.origin = f"http://127.0.0.1:{self.port}/"

    def next_link(self):
        return re.search(r"http://\S+", self.process.stdout.readline())[0]

    def get(self, path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        body = response.read().decode()
        connection.close()
        return response.status, body

    def stop(self):
        self.process.terminate()
        self.process.stdout.close()
        return self.process.wait(PATIENCE_SECONDS)


@pytest.fixture
def address():
    """The main address of a fresh cluster of two workers."""
    combo = SchedulerClusterCombo(n_workers=2)
    yield combo.get_address()
    combo.shutdown()


@pytest.fixture
def watched(address):
    with Client(address) as client:
        yield client


@pytest.fixture
def bearer(address):
    token = subprocess.run([COMMANDS / "scaler", "token"], capture_output=True, text=True, check=True).stdout
    return {"Authorization": f"Bearer {token.strip()}"}


@pytest.fixture
def start_gui(tmp_path):
    started = []

    def start(address, *options):
        started.append(Gui(address, tmp_path / "gui.log", *options))
        return started[-1]

    yield start
    assert [gui.stop() for gui in started] == [0] * len(started)


@pytest.fixture
def gui(start_gui, address):
    return start_gui(address)


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "these tests need chromium on PATH, or its path in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)


@pytest.fixture
def blank_page(browser):
    """A page that fails the test if a script throws, breaks the content policy or loads from another host."""
    context = browser.new_context(color_scheme="light")
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: urlsplit(request.url).hostname == "127.0.0.1" or faults.append(request.url))
    yield page
    context.close()
    assert faults == []


@pytest.fixture
def page(blank_page, gui):
    blank_page.goto(gui.link)
    expect(verdict(blank_page)).to_contain_text("Idle")
    return blank_page


def verdict(page):
    return page.locator("#verdict")


def visit(page, view):
    page.get_by_role("navigation", name="Views").get_by_role("link", name=view).click()
    return page.get_by_role("main")


def metrics_once(gui, bearer, condition):
    """The samples, by name and label values, of the first scrape that meets the condition."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        families = text_string_to_metric_families(gui.get("/metrics", **bearer)[1])
        samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        if condition(samples):
            return samples
        assert time.monotonic() < deadline, samples
        time.sleep(0.05)


def test_everything_but_health_needs_the_token(gui, bearer):
    paths = ["/", "/app.js", "/metrics", "/api/view/overview"]

    assert gui.get("/healthz") == (200, "ok\n")
    assert {gui.get(path)[0] for path in [*paths, "/api/status", "/login", "/login?code=", "/missing"]} == {401}
    assert {gui.get(path, Authorization="Bearer wrong")[0] for path in paths} == {401}
    assert {gui.get(path, **bearer)[0] for path in paths} == {200}


def test_it_listens_on_loopback_alone(gui):
    listening = [link for link in psutil.Process(gui.process.pid).net_connections() if link.status == "LISTEN"]
    assert [link.laddr.ip for link in listening] == ["127.0.0.1"]


def test_a_link_works_once_and_is_followed_by_another(page, gui):
    assert page.url == gui.origin
    assert page.evaluate("document.cookie") == ""
    page.context.clear_cookies()
    expect(verdict(page)).to_contain_text("Signed out")

    assert page.goto(gui.link).status == 401
    assert page.goto(gui.next_link()).status == 200
    assert "code=" not in gui.log.read_text()


def test_no_auth_opens_the_pages_with_a_warning(start_gui, address):
    gui = start_gui(address, "--no-auth")

    assert gui.get("/metrics")[0] == 200
    assert "authentication is off" in gui.log.read_text()


def test_a_malformed_request_is_refused(gui, bearer):
    paths = ["/api/view/nothing", "/api/view/workers?page=-1", "/api/view/workers?sort=height"]

    assert {gui.get(path, **bearer)[0] for path in paths} == {400}


def test_a_port_in_use_is_an_error_with_a_hint(gui, address):
    command = [COMMANDS / "scaler_gui", address, "--web-port", str(gui.port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)

    assert result.returncode == 1
    assert re.search(f"cannot listen on 127.0.0.1:{gui.port}.*\n  hint: ", result.stderr)


def test_metrics_count_finished_tasks_by_outcome(gui, bearer, watched):
    awkward = 'say "hi"\\\n'
    watched.options(name=awkward).map(abs, range(25))
    watched.submit(lambda: 1 / 0).exception()

    samples = metrics_once(gui, bearer, lambda samples: samples.get(("scaler_tasks_finished_total", "failed")) == 1)

    assert samples["scaler_tasks_finished_total", "success"] == 25
    assert samples["scaler_function_calls_total", awkward, "success"] == 25
    assert json.loads(gui.get("/api/status", **bearer)[1])["tasks"] == watched.status()["tasks"]


def test_each_view_of_an_idle_cluster_says_what_would_fill_it(page):
    expect(visit(page, "Task stream")).to_contain_text("No task ran in this window")
    expect(visit(page, "Progress")).to_contain_text("Submit one with client.submit")
    expect(visit(page, "Objects")).to_contain_text("No object is stored")
    expect(visit(page, "Failures")).to_contain_text("No task has failed")


def test_the_views_follow_a_job(page, watched):
    watched.options(name="nap").map(time.sleep, [0.01] * 20)
    watched.get({"a": -1, "b": (abs, "a"), "c": (str, "b")}, ["c"])
    watched.options(name="parse").submit(lambda: int("twelve")).exception()
    stored = watched.send_object(bytes(3 << 20))

    expect(page.locator(".tile", has_text="Success").locator("strong")).to_have_text("22")
    expect(visit(page, "Task stream").get_by_role("img")).to_have_count(2)
    expect(page.locator(".legend")).to_contain_text(re.compile("nap.*failed"))
    expect(page.locator("path.mark.failure")).to_have_count(1)
    expect(visit(page, "Progress").get_by_role("row", name="nap")).to_contain_text("100%")
    expect(page.locator(".card", has_text="By graph")).to_contain_text("100%")
    expect(visit(page, "Workers").get_by_role("row", name="MiB")).to_have_count(2)
    expect(visit(page, "Managers").get_by_role("row", name="ready")).to_contain_text("2 of 2")
    expect(visit(page, "Scaling")).to_contain_text("joined")
    expect(visit(page, "Objects").get_by_role("row", name="3.0 MiB")).to_contain_text("in memory")
    expect(visit(page, "Failures").locator("pre")).to_contain_text(re.compile("Traceback.*'twelve'", re.DOTALL))
    assert watched.submit(len, stored).result() == 3 << 20


def test_apps_pools_calls_queues_and_dicts_show(page, gui, bearer, watched):
    expect(visit(page, "Apps")).to_contain_text("No app")
    app = App("shop")
    price = app.function(name="price")(lambda item: len(item))
    Queue.from_name("orders", create_if_missing=True, client=watched).put_many([1, 2, 3])
    Dict.from_name("stock", create_if_missing=True, client=watched)["tea"] = 1
    app.deploy(client=watched)
    assert price.spawn("tea").get() == 3

    expect(page.get_by_role("row", name="deployed")).to_contain_text("shop")
    expect(page.get_by_role("row", name="price").get_by_role("cell").nth(2)).to_have_text("1")
    expect(page.get_by_role("row", name="orders")).to_contain_text("queue3")
    expect(page.get_by_role("row", name="stock")).to_contain_text("dict1")
    expect(page.locator(".tile", has_text="Succeeded").locator("strong")).to_have_text("1")
    samples = metrics_once(gui, bearer, lambda samples: samples.get(("scaler_spawned_calls", "success")) == 1)
    assert samples["scaler_pool_containers", "shop", "price", "ready"] == samples["scaler_dict_items", "stock"] == 1


def test_a_running_task_shows_in_its_lane_with_a_tooltip(page, watched):
    running = watched.options(name="long nap").submit(time.sleep, 600)
    expect(verdict(page)).to_contain_text("Working")
    lane = visit(page, "Task stream").get_by_role("img").filter(has=page.locator(".unfinished"))

    box = lane.bounding_box()
    lane.hover(position={"x": box["width"] - 2, "y": box["height"] / 2})

    expect(page.locator("#tooltip")).to_contain_text("long naprunning for at least")
    assert running.cancel()


@pytest.mark.filterwarnings("ignore:task abs is waiting")
def test_a_stuck_task_is_explained(page, watched):
    stuck = watched.options(capabilities={"gpu": -1}).submit(abs, 1)

    expect(verdict(page)).to_contain_text("Waiting1 to go · no worker has the capabilities gpu")
    assert stuck.cancel()


def test_a_sampled_stream_says_so(blank_page, start_gui):
    combo = SchedulerClusterCombo(n_workers=2)
    try:
        blank_page.goto(start_gui(combo.get_address()).link)
        deadline = time.monotonic() + PATIENCE_SECONDS
        with Client(combo.get_address()) as client:
            while not blank_page.get_by_text("Sampled: showing about 1 task in").count():
                assert time.monotonic() < deadline
                client.map(abs, range(5000))
    finally:
        combo.shutdown()


def test_markup_in_names_and_tracebacks_stays_text(page, watched):
    markup = '<img src="x" onerror="window.taken = 1"><u>name</u>'

    def fail():
        raise ValueError(markup)

    watched.options(name=markup).submit(fail).exception()

    for view, card in [("Progress", "By function"), ("Task stream", "Task stream"), ("Overview", "Recent failures")]:
        expect(visit(page, view).locator(".card", has_text=card)).to_contain_text(markup)
        assert page.locator("main img, main u").count() == 0
    expect(visit(page, "Failures").locator("pre")).to_contain_text(markup)
    assert page.locator("main img, main u").count() == 0


def test_the_keyboard_reaches_every_view(page):
    for key, view in reversed(list(enumerate(VIEWS, start=1))):
        page.keyboard.press(str(key))
        expect(page.locator("#tabs [aria-current]")).to_have_text(view)


def test_the_keyboard_sorts_and_filters_and_keeps_its_focus(page):
    names = visit(page, "Workers").locator("tbody td:first-child")
    expect(page.get_by_role("columnheader", name="PID")).to_be_visible()
    expect(names).to_have_count(2)
    first, second = names.all_inner_texts()

    title = page.get_by_role("columnheader", name="Worker").get_by_role("link")
    title.press("Enter")
    expect(names).to_have_text([second, first])
    expect(title).to_be_focused()

    page.keyboard.type(f"/{first}")
    expect(names).to_have_text([first])
    page.keyboard.type("?")
    expect(page.get_by_role("main")).to_contain_text("Nothing matches")
    page.keyboard.press("Escape")
    expect(names).to_have_text([second, first])


def test_the_theme_follows_the_system_until_one_is_chosen(page):
    light, dark = "rgb(244, 246, 249)", "rgb(13, 17, 23)"
    expect(page.locator("body")).to_have_css("background-color", light)
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", dark)

    page.keyboard.press("t")
    page.reload()

    expect(page.locator("body")).to_have_css("background-color", light)


def test_it_shows_an_outage_of_the_scheduler_or_of_itself(blank_page, start_gui):
    address = f"tcp://127.0.0.1:{free_port()}"
    combo = SchedulerClusterCombo(n_workers=1, address=address)
    try:
        gui = start_gui(address)
        blank_page.goto(gui.link)
        expect(blank_page.get_by_role("main")).to_contain_text("1 worker, 1 manager")
        combo.shutdown()
        expect(verdict(blank_page)).to_contain_text("Disconnected")
        combo = SchedulerClusterCombo(n_workers=2, address=address)
        expect(blank_page.get_by_role("main")).to_contain_text("2 workers, 1 manager")
    finally:
        combo.shutdown()

    gui.stop()
    expect(verdict(blank_page)).to_contain_text("Offline")


def test_it_serves_before_there_is_a_scheduler(blank_page, start_gui):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        gui = start_gui(f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")

        blank_page.goto(gui.link)

        expect(blank_page.get_by_role("main")).to_contain_text("Waiting for the scheduler")
        assert gui.get("/healthz")[0] == 200
