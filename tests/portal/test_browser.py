"""The portal and the console in a real browser."""

import subprocess
import time

import pytest
from playwright.sync_api import expect

from support.browser import chromium
from support.dance import Provider
from support.demo import Demo
from support.gateway import ADMIN_TOKEN
from support.portal import PORTAL, register
from support.processes import wait_for

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def sign_in_at_the_console(page, url, token):
    page.goto(url)
    page.get_by_label("Admin token").fill(token)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("Overview")


def todays_bar(page):
    """Reloads until the chart has a bar for today, and returns what that says."""
    day = page.locator(f'g[data-date="{time.strftime("%Y-%m-%d", time.gmtime())}"]')
    wait_for(lambda: page.reload() and day.locator("rect.admitted").count(), "today's bar")
    assert day.locator("rect.admitted").bounding_box()["height"] > 10
    return day.locator("title").text_content()


def test_from_registration_and_approval_to_a_signed_call_and_its_bar(browser, each_store, away_from_midnight):
    provider = Provider(each_store, portal={"approval": "manual"})
    with browser.new_page(java_script_enabled=False) as portal, browser.new_page() as console:
        portal.context.add_cookies([{"name": "session", "value": "ann", "url": provider.url}])
        portal.goto(provider.url + PORTAL)
        portal.get_by_role("link", name="Register an application").click()
        portal.get_by_label("Name").fill("Ann's films")
        portal.get_by_label("Website").fill("not a URL")
        portal.keyboard.press("Enter")
        expect(portal.get_by_label("Website")).to_be_focused()
        expect(portal.get_by_label("Name")).to_have_value("Ann's films")
        portal.get_by_label("Website").fill("https://films.example")
        portal.keyboard.press("Enter")
        program = portal.locator("#call-curl").inner_text()

        def call():
            return subprocess.run(["sh", "-c", program], capture_output=True, text=True, check=True).stdout

        assert call().startswith("HTTP/1.1 401")
        sign_in_at_the_console(console, f"{provider.gateways[0].admin_url}/console", ADMIN_TOKEN)
        console.get_by_role("link", name="Ann's films").click()
        console.get_by_role("button", name="Approve").click()
        expect(console.get_by_role("status")).to_have_text("The change was saved.")
        assert call().startswith("HTTP/1.1 200")

        portal.get_by_role("link", name="Go on to the application").click()
        assert "1 admitted" in todays_bar(portal)
        assert "1 admitted" in todays_bar(console)

        console.get_by_role("button", name="Sign out").click()
        expect(console.get_by_role("heading", level=1)).to_have_text("Sign in to the console")


def test_the_demo_has_both_with_a_month_of_usage(browser, site):
    demo = site.start(Demo(site.folder))
    with browser.new_page() as page:
        page.goto(demo.facts["portal"])
        page.get_by_label("User name").fill("alice")
        page.get_by_role("button", name="Sign in").click()
        page.get_by_role("link", name="Watchlist").click()
        expect(page.locator("rect.admitted")).to_have_count(29)

        sign_in_at_the_console(page, demo.facts["console"], demo.facts["admin token"])
        expect(page.locator("rect.admitted")).to_have_count(29)
        expect(page.get_by_role("link", name="Film Quiz")).to_be_visible()


def test_every_page_fits_a_small_phone_in_the_dark_and_loads_nothing_else(browser, site):
    provider = Provider(site, portal={})
    app = register(provider.user("u" * 200), "W" * 100, website=f"https://{'w' * 60}.example/{'w' * 200}")
    console = f"{provider.gateways[0].admin_url}/console"
    paths = [PORTAL, f"{PORTAL}/new", f"{PORTAL}/explain", app.url, f"{app.url}/credentials", f"{app.url}/settings"]
    urls = [*(provider.url + path for path in paths), console, f"{console}/consumers", f"{console}/consumers/{app.key}"]
    with browser.new_page(viewport={"width": 320, "height": 568}, color_scheme="dark") as page:
        page.context.add_cookies([{"name": "session", "value": app.developer.id, "url": provider.url}])
        sign_in_at_the_console(page, console, ADMIN_TOKEN)
        loaded = []
        page.on("request", lambda request: loaded.append(request.url))
        for url in urls:
            assert page.goto(url).status == 200
            assert page.evaluate("document.documentElement.scrollWidth") == 320, url
            expect(page.locator("main")).to_have_css("background-color", "rgb(29, 34, 43)")
        assert loaded == urls
