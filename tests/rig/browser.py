"""Drives a headless Chromium. Use it in a `namespace` test, where it cannot reach the network."""

import contextlib
import os
import shutil

from selenium.webdriver import Chrome, ChromeOptions, ChromeService

from tests.rig.machine import require

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


class Browser(Chrome):
    def texts(self, selector):
        """Return the text of each matching element.

        One script both finds and reads them, since the page replaces its elements every second.
        """
        script = "return [...document.querySelectorAll(arguments[0])].map(each => each.innerText ?? each.textContent)"
        return self.execute_script(script, selector)

    def rows(self, table):
        return [row.split("\t") for row in self.texts(f"#{table} tr")[1:]]

    def emulate(self, width, height, scheme):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


@contextlib.contextmanager
def chromium(flags=(), local_state=None):
    require("chromium", "chromium")
    require("chromedriver", "chromium-driver")
    options = ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    options.add_experimental_option("localState", local_state or {})
    for flag in [*FLAGS, *flags, *(["--no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(flag)
    # Selenium downloads no driver if it is given the path of one.
    with Browser(options, ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser
