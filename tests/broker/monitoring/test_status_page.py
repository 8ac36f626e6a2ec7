"""The status page in headless Chromium, against the real service."""

import re

import pytest
from playwright.async_api import async_playwright, expect

from tests.broker.monitoring.plant import BOTH, CRASH
from tests.servers.machine import program

expect.set_options(timeout=60_000)

LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
PHONE = {"width": 360, "height": 740}


@pytest.fixture
async def page(empty_plant):
    """Fails a test in which the page throws, breaks its security policy or looks elsewhere."""
    chromium, url = program("chromium", install="the package chromium"), empty_plant.service.url
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=[LOOPBACK_ONLY])
        page = await browser.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: re.search("Policy|NaN", line.text) and faults.append(line))
        page.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent))
        await page.goto(url)
        yield page
        await browser.close()
    assert faults == []


async def assert_fits_a_phone(page):
    await page.set_viewport_size(PHONE)
    assert await page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


async def test_a_healthy_plant_shows_its_holders_zones_plots_and_decisions(page, empty_plant):
    await expect(page.locator("#problems")).to_contain_text("no node has announced a VMI")
    plant = empty_plant.open()
    grant = plant.ask("camera-1")
    plant.ask("robot-1", "control", deadline_ms=1)
    await expect(page.locator("#problems")).to_have_text("Nothing is wrong.")
    held = page.locator(".vmi", has_text="camera-1 · vision · hall-a")
    await expect(held.locator(".name")).to_have_text(grant["vmi"])
    await expect(page.locator(".vmi", has_text="spare")).to_contain_text("reserved for safety-*")
    await expect(page.locator(".zones td")).to_have_text(["2", "45", "\u2013", "3", "1", "3"])
    await expect(page.locator("figcaption").nth(0)).to_have_text("Grants 1")
    await expect(page.locator(".legend").first).to_be_hidden()
    await expect(page.locator(".plots")).to_contain_text("1 deadline_infeasible")
    await expect(page.locator("rect.granted, rect.revenue")).to_have_count(2)
    await expect(page.locator(".prices")).to_contain_text(re.compile(r"0\.00000\d+ EUR"))
    assert not re.search(r"\de-\d|NaN|undefined|null", await page.locator("body").inner_text())

    gateways = page.locator(".decisions .gateway")
    await expect(gateways).to_have_text(["robot-1", "camera-1"])
    await expect(page.locator(".outcome").first).to_contain_text("no VMI in service was fast")
    await page.get_by_label("Outcome").select_option("granted")
    await expect(gateways).to_have_text(["camera-1"])
    await page.get_by_label("Gateway").fill("robot")
    await expect(page.locator(".decisions")).to_have_text("None.")
    await page.get_by_label("Outcome").select_option("declined")
    await expect(gateways).to_have_text(["robot-1"])
    await assert_fits_a_phone(page)


async def test_crashing_workers_lead_the_page_before_a_restart_and_after(page, plant):
    service = plant.service
    plant.say("box-b", type="down")
    for number in range(3):
        plant.crash(f"camera-{number}")
    await page.set_viewport_size(PHONE)
    first = page.locator(".problem").first
    await expect(first).to_contain_text("3 workers of vision failed on box-a")
    await expect(first.locator(".detail")).to_have_text(CRASH)
    await expect(first).to_be_in_viewport(ratio=1)
    since = re.search(r"since \S+ UTC", await first.inner_text())[0]
    await expect(page.locator("#health")).to_have_text("2 faults")
    await expect(page.locator(".node").first).to_contain_text("box-b down")

    service.stop()
    await expect(page.locator("#health")).to_have_text("unreachable")
    await expect(first).to_contain_text(re.compile(r"from \d\d:\d\d:\d\d UTC"))
    service.start()
    await page.reload()
    await expect(first).to_contain_text(since)
    await expect(first).to_contain_text(CRASH)
    await expect(page.locator("figcaption").first).to_have_text("Grants 3")
    await expect(page.locator(".decisions .fault")).to_have_count(3)
    service.config.write_text("[regions.plant]\npolisy = 1\n")
    await expect(page.locator(".problem.warning")).to_contain_text("polisy")


async def test_every_name_and_detail_stays_text(page, plant):
    markup = "<img src=x onerror=alert(1)>"
    plant.crash(markup, detail=f"<script>alert(2)<script>{'W' * 150}")
    plant.ask(markup, request_id="<b>a</b>\u202e\x1b[2J")
    vmis = {"constructor": BOTH, "toString": {**BOTH, "reserved_for": ["<u>*"]}}
    plant.announce("valueOf", rtt_ms={"constructor": 1}, vmis=vmis, faults={"<s>": "<em>x\u202e"})
    await expect(page.locator(".request").first).to_have_text(r"<b>a</b>\u{202e}\u{1b}[2J")
    await expect(page.locator(".holder b")).to_have_text(markup)
    await expect(page.locator(".detail")).to_contain_text([r"<em>x\u{202e}", "<script>alert(2)"])
    await expect(page.locator(".vmi", has_text="constructor").locator(".holder")).to_have_text(
        "free"
    )
    await expect(page.locator("body :is(img, script, u, s, em), .request b")).to_have_count(0)
    await assert_fits_a_phone(page)


async def test_among_a_thousand_nodes_the_broken_one_comes_first(page, empty_plant):
    plant, vmis = empty_plant, {"a": {"processing_ms": 5}}
    for number in range(1_000):
        faults = {"b": "no GPU"} if number == 777 else {}
        plant.announce(f"n{number}", vmis=vmis, faults=faults)
    await expect(page.locator(".nodes-shown")).to_contain_text("24 of 1,000 nodes")
    await expect(page.locator(".problem")).to_contain_text(["n777/b has a fault"])
    await expect(page.locator(".node").first).to_contain_text("no GPU")
    assert await page.locator("*").count() < 3_000
    await page.get_by_role("button", name="Show more").click()
    await expect(page.locator(".node")).to_have_count(120)
    await page.get_by_role("button", name="n12 ").click()
    await expect(page.locator(".node .vmi")).to_have_count(3)
    await page.get_by_label("Find in the fleet").fill("n999")
    await expect(page.locator(".node button .name")).to_have_text(["n999"])
    await assert_fits_a_phone(page)
