"""Horizon in headless Chromium."""

import contextlib
import os
import re
import shutil

from playwright import sync_api
from playwright.sync_api import expect

ORIGIN = "http://192.0.2.10:8080"
PANEL = "/project/consnap/"
# Not a whole number of hours from UTC, and without daylight saving
ZONE = "Asia/Kathmandu"
PATIENCE_MS = 120_000

expect.set_options(timeout=PATIENCE_MS)


@contextlib.contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "Chromium is not installed"
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        with contextlib.closing(browser):
            yield browser


class Visitor:
    """A user at Horizon. Leaving fails if a script has failed, or a page has asked elsewhere."""

    def __init__(self, browser, name, width=1400):
        size = {"width": width, "height": 900}
        self.context = browser.new_context(base_url=ORIGIN, viewport=size, timezone_id=ZONE)
        self.context.set_default_timeout(PATIENCE_MS)
        self.page, self.faults = self.context.new_page(), []
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("dialog", lambda dialog: (self.faults.append(dialog), dialog.dismiss()))
        self.page.on("request", self._note_request)
        self.page.on("response", self._note_response)
        self.page.goto(f"/auth/login/?next={PANEL}")
        self.page.get_by_label("User Name").fill(name)
        self.page.get_by_label("Password").fill("secret")
        self.page.get_by_role("button", name="Sign In").click()
        self.page.wait_for_url(f"**{PANEL}")

    def _note_request(self, request):
        if not request.url.startswith((f"{ORIGIN}/", "data:")):
            self.faults.append(request.url)

    def _note_response(self, response):
        if response.status == 500 or (response.status == 404 and "/static/" in response.url):
            self.faults.append(f"{response.status} from {response.url}")

    def __enter__(self):
        return self

    def __exit__(self, kind, *rest):
        self.context.close()
        assert kind or not self.faults, self.faults

    def link(self, name, within=None):
        """An icon may come before the name."""
        return (within or self.page).get_by_role("link", name=re.compile(rf"^\W*{name}$"))

    def button(self, name, within=None):
        return (within or self.page).get_by_role("button", name=name, exact=True)

    def part(self, name):
        return self.page.locator(f"[data-part={name}]")

    @property
    def dialog(self):
        return self.page.locator(".modal form.consnap-dialog")

    def field(self, name):
        """With its label and its errors."""
        return self.dialog.locator(".form-group", has=self.page.locator(f"[name={name}]"))

    def fill(self, **values):
        for name, value in values.items():
            self.dialog.locator(f"[name={name}]").fill(value)

    def submit(self):
        self.dialog.locator("[type=submit]").click()

    def confirm(self):
        with self.page.expect_navigation():
            self.submit()

    def open_tab(self, name):
        self.link(name, self.page.locator(".nav-tabs")).click()

    def row(self, text):
        return self.page.locator(".tab-pane.active, #instances").locator("tbody tr", has_text=text)

    def act_on(self, text, action):
        row = self.row(text)
        if not self.link(action, row).is_visible():
            row.locator(".dropdown-toggle").click()
        self.link(action, row).click()

    def open_timeline(self, protection):
        self.page.goto(f"{PANEL}protections/{protection['id']}/")
        self.settle()

    def settle(self):
        expect(self.part("chart")).to_have_attribute("aria-busy", "false")

    def type_time(self, text):
        self.page.locator("#consnap-time").fill(text)
        self.page.keyboard.press("Enter")

    def marks(self, kind):
        return self.part("chart").locator(f".consnap-{kind}")

    def boxes(self, kind):
        """In one step, for the chart replaces its marks each time that it is drawn."""
        measure = """(chart, name) => Array.from(
            chart.getElementsByClassName(name), mark => mark.getBoundingClientRect().toJSON())"""
        return self.part("chart").evaluate(measure, f"consnap-{kind}")

    def photograph(self, name):
        """Into $CONSNAP_SCREENSHOTS if that is set, at two widths. Nothing may stick out."""
        usual, folder = self.page.viewport_size, os.environ.get("CONSNAP_SCREENSHOTS")
        for width in (820, usual["width"]):
            self.page.set_viewport_size(usual | {"width": width})
            if folder:
                self.page.wait_for_timeout(600)
                self.page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
            # Horizon's own Instances page does.
            if "/consnap/" in self.page.url:
                self.page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
