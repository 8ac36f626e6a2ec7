"""The status page in headless Chromium, against the real service."""

import json
import re
import shutil

import aiomqtt
import pytest
from playwright.async_api import async_playwright, expect

from tests.broker.service.raw_client import fogbroker
from tests.deploy.gateway import ask
from tests.servers.machine import CHECKOUT, program
from tests.servers.mosquitto import Mosquitto

expect.set_options(timeout=30_000)

LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
GRANTED = {"request_id": "first", "deadline_ms": 1}


@pytest.fixture
def mosquitto(private):
    return private(Mosquitto())


@pytest.fixture
def service(serve, mosquitto, tmp_path):
    shutil.copy(CHECKOUT / "docker/config/fogbroker.toml", tmp_path)
    return serve(tmp_path / "fogbroker.toml", mqtt=mosquitto.url)


@pytest.fixture
async def page(service):
    """Fails a test in which the page throws, breaks its security policy or looks elsewhere."""
    chromium = program("chromium", install="the package chromium")
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=[LOOPBACK_ONLY])
        page = await browser.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(service.url) or faults.append(sent))
        await page.goto(service.url)
        await expect(page.locator("#health")).to_have_text("ready")
        yield page
        await browser.close()
    assert faults == []


async def test_a_grant_shows_without_a_reload(page, mosquitto):
    await expect(page.locator(".nodes .free")).to_have_count(18)
    offered = await page.locator(".prices tr").all_inner_texts()
    grant = await ask(mosquitto.port, "plant", GRANTED)
    vmi, price = f"{grant['node']}/{grant['vmi']}", f"{grant['price']:.3g}"

    decision = page.locator(".recent td:not(:first-child)")
    await expect(decision).to_have_text(["gateway", "first", "1 ms", "granted", vmi, price])
    leased = page.locator(".node", has_text=grant["node"]).locator(".leased")
    await expect(leased).to_have_attribute("title", f"{grant['vmi']}: leased")
    await expect(page.locator(".value").first).to_have_text(price)
    await expect(page.locator(".prices")).not_to_contain_text(vmi)
    assert any(vmi in row and price in row for row in offered)


async def test_a_clients_text_stays_text(page, mosquitto):
    markup = "<img src=x onerror=alert(1)>"
    request = {"request_id": "<b>a</b>\u202e\x1b[2J", "deadline_ms": 1}
    await ask(mosquitto.port, "plant", request, gateway=markup)
    await expect(page.locator(".client")).to_have_text([markup, r"<b>a</b>\u{202e}\u{1b}[2J"])
    await expect(page.locator("img, b")).to_have_count(0)


async def test_a_node_that_is_down_shows_so(page, mosquitto):
    async with aiomqtt.Client(mosquitto.host, mosquitto.port) as node:
        await node.publish("fog/plant/status/line-2", json.dumps({"type": "down"}), qos=1)
    row = page.locator(".node", has_text="line-2")
    await expect(row.locator(".badge")).to_have_text("down")
    await expect(row.locator(".offline")).to_have_count(6)


async def test_it_shows_an_open_fleet_and_when_nothing_is_for_sale(page, mosquitto, service):
    billing = 'billing = { currency = "EUR", per = "1h" }'
    service.config.write_text(f"[regions.plant]\nopen_fleet = true\n{billing}\n")
    await expect(page.locator(".warnings")).to_contain_text("no node has announced a VMI")
    async with aiomqtt.Client(mosquitto.host, mosquitto.port) as node:
        up = {"type": "up", "vmis": {"a": {"processing_ms": 1}, "b": {"processing_ms": 2.5}}}
        await node.publish("fog/plant/status/edge", json.dumps(up), qos=1)
        await expect(page.locator(".node")).to_contain_text("1 to 2.5 ms")
        await expect(page.locator(".prices")).to_contain_text("EUR/h")
        await expect(page.locator(".demand")).to_contain_text("Learnt from 0 requests")
        await node.publish("fog/plant/status/edge", json.dumps({"type": "cordon"}), qos=1)
    await expect(page.locator(".node .badge")).to_have_text("cordoned")
    await expect(page.locator(".warnings")).to_contain_text("Nothing is for sale")
    assert "Nothing is for sale" in fogbroker("status", "--http", service.http).stdout


async def test_it_says_what_is_wrong_and_when_its_figures_are_old(page, service):
    service.config.write_text("[regions.plant]\npolisy = 1\n")
    await expect(page.locator("#problems")).to_contain_text("polisy")
    service.stop()
    await expect(page.locator("#health")).to_have_text("unreachable")
    await expect(page.locator("#problems")).to_contain_text(re.compile(r"from \d\d:\d\d:\d\d UTC"))
