"""Drives a headless Firefox through Marionette, its own protocol of JSON over a socket."""

import json
import socket

from tests.support.paths import program
from tests.support.processes import Process
from tests.support.waiting import wait_for

# With no name look-ups, Firefox reaches nothing but the addresses that a test gives it.
_OFFLINE = {
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.manage-offline-status": False,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    "app.normandy.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "dom.push.connection.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
}


class Firefox(Process):
    """One tab, with the methods of a Playwright page that the tests use."""

    def __init__(self, profile):
        preferences = {**_OFFLINE, "marionette.port": 0}
        lines = (f'user_pref("{name}", {json.dumps(value)});\n' for name, value in preferences.items())
        (profile / "user.js").write_text("".join(lines))
        command = [program("firefox-esr"), "--headless", "--marionette", "--no-remote", "--profile", profile]
        env = {"HOME": str(profile), "MOZ_DISABLE_NONLOCAL_CONNECTIONS": "1"}
        self._socket = socket.socket()
        self._socket.settimeout(60)
        self._replies = self._socket.makefile("rb")
        self._port_file = profile / "MarionetteActivePort"
        super().__init__(command, profile / "firefox.log", env)

    def connect(self):
        port = wait_for(lambda: self._port_file.exists() and self._port_file.read_text(), timeout=90)
        self._socket.connect(("127.0.0.1", int(port)))
        self._read()
        self._call("NewSession")
        return self

    def goto(self, url):
        self._call("Navigate", url=url)

    def evaluate(self, expression):
        return self._call("ExecuteScript", script=f"return {expression}", args=[], sandbox=None)["value"]

    def click(self, selector):
        (element,) = self._call("FindElement", using="css selector", value=selector)["value"].values()
        self._call("ElementClick", id=element)

    def stop(self, timeout=20):
        self._replies.close()
        self._socket.close()
        return super().stop(timeout)

    def _call(self, command, **arguments):
        message = json.dumps([0, 1, f"WebDriver:{command}", arguments]).encode()
        self._socket.sendall(b"%d:%b" % (len(message), message))
        _, _, error, result = self._read()
        assert error is None, error
        return result

    def _read(self):
        """A message is its length in bytes, a colon, and then JSON."""
        length = b""
        while (digit := self._replies.read(1)).isdigit():
            length += digit
        return json.loads(self._replies.read(int(length)))
