"""The plugins refuse what their hosts do themselves."""

import pytest

from paceline_dispatcher.settings import config
from paceline_planner import InputError
from paceline_plugins.client import Client
from paceline_plugins.envoy.configuration import checked
from paceline_plugins.haproxy.configuration import for_plugin

BACKENDS = [{"url": "a:1"}]
SETTINGS = {
    "pools": {"pools": [{"name": "a", "paths": ["/a"], "backends": BACKENDS}]},
    "sticky": {"sticky": "cookie"},
    "backup": {"backends": [{"url": "a:1", "backup": True}]},
    "control": {"control": "control"},
}


@pytest.mark.parametrize("key", SETTINGS)
@pytest.mark.parametrize(("check", "host"), [(for_plugin, "HAProxy"), (checked, "Envoy")])
def test_a_proxy(check, host, key):
    with pytest.raises(InputError, match=f"{key} is not available with {host}, which"):
        check(config.load(None, {"backends": BACKENDS} | SETTINGS[key]))


def test_of_the_proxies_only_envoy_can_share():
    settings = config.load(None, {"backends": BACKENDS, "share": "redis://a"})
    assert checked(settings).share
    with pytest.raises(InputError, match="share is not available with HAProxy; use paceline serve or paceline envoy"):
        for_plugin(settings)


@pytest.mark.parametrize("key", ["pools", "sticky", "control"])
def test_a_client(key):
    with pytest.raises(InputError, match=f"{key} is not available with a client library"):
        Client("a:1", **SETTINGS[key])
