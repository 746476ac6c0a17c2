"""The plugins refuse every setting that would do nothing in their hosts."""

import subprocess

import pytest

from paceline_dispatcher.settings import config
from paceline_planner import InputError
from paceline_plugins import hosts
from paceline_plugins.client import Client
from paceline_plugins.envoy.launch import checked, for_attach
from paceline_plugins.haproxy.configuration import for_plugin
from paceline_testbed.running.processes import python
from support import ROOT

BACKENDS = [{"url": "a:1"}]
SETTINGS = {
    "pools": {"pools": [{"name": "a", "paths": ["/a"], "backends": BACKENDS}]},
    "sticky": {"sticky": "cookie"},
    "backup": {"backends": [{"url": "a:1", "backup": True}]},
    "traffic": {"backends": [*BACKENDS, {"url": "b:1", "traffic": "0%"}]},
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


@pytest.mark.parametrize(
    ("check", "settings"),
    [
        (checked, {"limits": {"retry_budget": 0.5}}),
        (checked, {"limits": {"retry_body_bytes": 5}}),
        (for_attach, {"limits": {"connections": 5}}),
        (for_plugin, {"limits": {"body_bytes": 5}}),
        (for_plugin, {"health": {"back_off": 5}}),
        *(
            (lambda loaded, host=host: hosts.refuse_what_it_lacks(loaded, host), settings)
            for host in (hosts.CLIENT, hosts.RAY)
            for settings in ({"timeouts": {"reply_header": 5}}, {"limits": {"retries": 5}}, {"listen": 5})
        ),
    ],
)
def test_a_setting_that_would_do_nothing_is_named(check, settings):
    ((name, value),) = settings.items()
    key = f"{name}.{next(iter(value))}" if isinstance(value, dict) else name
    with pytest.raises(InputError, match=f"^{key} is not available with"):
        check(config.load(None, {"backends": BACKENDS} | settings).model_copy(update={"backends": ()}))


def test_the_hosts_name_only_keys_that_exist():
    tables = {name: each for name, each in config.Config() if isinstance(each, config.Table)}
    keys = {*config.Config.model_fields, *config.BackendConfig.model_fields}
    keys |= {f"{name}.{key}" for name, table in tables.items() for key, _ in table}
    assert {key for host in (hosts.ENVOY, hosts.CLIENT, hosts.RAY) for key in host.keys if " " not in key} <= keys


def test_envoys_compiled_messages_are_those_declared(tmp_path):
    folder = ROOT / "plugins/paceline_plugins/envoy"
    subprocess.run(python("grpc_tools.protoc", "-I.", "-o", tmp_path / "new", "messages.proto"), cwd=folder, check=True)
    assert (tmp_path / "new").read_bytes() == (folder / "messages.binpb").read_bytes()
