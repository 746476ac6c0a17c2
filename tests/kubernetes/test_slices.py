"""Reading EndpointSlices, the chart's templates, and what a new pod starts from. None of it needs a control plane."""

import subprocess
import sys
from statistics import fmean

import pytest
import yaml

from paceline_dispatcher.settings import config
from paceline_dispatcher.settings.addresses import parse_url, service_in
from paceline_dispatcher.watching.kubernetes.slices import Slices
from paceline_planner import InputError
from paceline_plugins.haproxy.configuration import for_plugin
from paceline_workers.version import VERSION
from support import ROOT, example, need
from weather.clients import Clients
from weather.clock import simulated
from weather.dispatcher import Dispatcher
from weather.servers import fleet

CHART = ROOT / "deploy/helm/paceline"
PORTS = [{"name": "admin", "port": 9000, "targetPort": 9090}, {"name": "http", "port": 80, "targetPort": "web"}]
LEAVING = {"ready": False, "serving": True, "terminating": True}


@pytest.mark.parametrize(
    ("given", "url"),
    [
        (" K8S://Web.Shop:HTTP/ ", "k8s://web.shop:http"),
        ("k8s://web.shop.svc.cluster.local:080/Api", "k8s://web.shop:80/Api"),
        ("k8s://web:80", "k8s://web:80"),
    ],
)
def test_urls(given, url):
    assert parse_url(given) == url


@pytest.mark.parametrize("url", ["k8s://web.shop", "k8s://a.b.c:80", "k8s://web:0", "k8s://../x:80", "k8s://web:80/.."])
def test_a_bad_url_is_named(url):
    with pytest.raises(InputError, match=r"k8s://web\.default:http|must be plain"):
        parse_url(url)


def test_haproxy_refuses_it():
    with pytest.raises(InputError, match="k8s:// is not available with HAProxy"):
        for_plugin(config.load(None, {"backends": [{"url": "k8s://web:80"}]}))


def test_nothing_of_kubernetes_is_loaded_without_such_a_backend():
    code = "import sys, paceline_dispatcher.serve; sys.exit(any('kube' in name for name in sys.modules))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def a_slice(name, port=8000, family="IPv4", **pods):
    endpoints = [
        {"addresses": [f"{family}-{pod}"], "conditions": conditions, "targetRef": {"name": pod}}
        for pod, conditions in pods.items()
    ]
    ports = [{"name": "admin", "port": 9090}, {"name": "http", "port": port, "protocol": "TCP"}]
    return {"metadata": {"name": name}, "addressType": family, "ports": ports, "endpoints": endpoints or None}


def read(*documents, port="http", spec=None):
    slices = Slices(service_in(f"k8s://web.shop:{port}"), {"spec": {"ports": PORTS, **(spec or {})}})
    for document in documents:
        slices.take(document)
    slices.check()
    return slices.pods()


@pytest.mark.parametrize(
    ("documents", "names"),
    [
        ([a_slice("1")], ""),
        ([a_slice("1", a={}, b=None, c={"ready": False}, d=LEAVING)], "ab"),
        ([a_slice("1", a={"ready": True, "terminating": True}, b={})], "b"),
        ([a_slice("1", a=LEAVING, b=LEAVING | {"serving": False}, c={"ready": False})], "a"),
        ([a_slice("1", a={}, b={}), a_slice("2", a={})], "ab"),
        ([a_slice("1", a={}), a_slice("2", a={}, b={}), a_slice("1", a=LEAVING)], "b"),
        ([a_slice("1", family="IPv6", a={}), a_slice("2", a={}), a_slice("3", family="FQDN", b={})], "a"),
    ],
)
def test_which_pods_take_requests(documents, names):
    assert "".join(pod.name for pod in read(*documents)) == names


@pytest.mark.parametrize(
    ("port", "at"), [("http", [1, 2]), (80, [1, 2]), (9000, [9090] * 2), (9090, [9090] * 2), (2, [2])]
)
def test_a_port_is_the_services_and_leads_to_each_pods_own(port, at):
    assert [pod.port for pod in read(a_slice("1", 1, a={}), a_slice("2", 2, b={}), port=port)] == at


def test_the_services_first_family_is_used():
    both = a_slice("1", a={}), a_slice("2", family="IPv6", a={})
    assert [pod.host for pod in read(*both, spec={"ipFamilies": ["IPv6", "IPv4"]})] == ["IPv6-a"]


def rendered(*flags):
    done = subprocess.run([need("helm"), "template", "web", CHART, *flags], capture_output=True, text=True)
    if done.returncode:
        raise InputError(done.stderr)
    return {(each["kind"], each["metadata"].get("namespace")): each for each in yaml.safe_load_all(done.stdout) if each}


def test_the_chart_writes_a_configuration_that_loads_and_grants_only_what_it_names(tmp_path):
    header = 'a "quoted" \\ value'
    pools = [{"name": "p", "paths": ["/p"], "backends": [{"url": "K8S://api.other:80", "headers": {"X": header}}]}]
    values = {"drainSeconds": 100, "config": {"slots": 8, "pools": pools, "limits": {"waiting": 20_000_000}}}
    (tmp_path / "v.yaml").write_text(yaml.safe_dump(values))
    made = rendered("-f", tmp_path / "v.yaml", "--namespace=own")
    (tmp_path / "c.toml").write_text(made["ConfigMap", None]["data"]["paceline.toml"])
    loaded = config.load(tmp_path / "c.toml")
    assert (loaded.slots, loaded.limits.waiting, loaded.timeouts.drain) == (8, 20_000_000, 100)
    assert loaded.pools[0].backends[0].headers["X"].get_secret_value() == header
    pod = made["Deployment", None]["spec"]["template"]["spec"]
    delay_s = int(pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"][1])
    assert pod["terminationGracePeriodSeconds"] > loaded.timeouts.drain + delay_s
    assert pod["containers"][0]["image"] == f"paceline:{VERSION}"
    assert [made["Role", where]["rules"][1]["resourceNames"] for where in ("own", "other")] == [["app"], ["api"]]
    assert not {"Role", "ClusterRole"} & {kind for kind, _ in rendered("--set=backends[0].url=http://web:80")}


def test_the_charts_alerts_are_the_only_copy_and_its_keda_rule_asks_for_its_own_release(tmp_path):
    (tmp_path / "v.yaml").write_text(example("docs/deployment.md", "keda:"))
    made = rendered("-f", tmp_path / "v.yaml", "--namespace=own")
    assert made["PrometheusRule", None]["spec"] == yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
    query = made["ScaledObject", None]["spec"]["triggers"][0]["metadata"]["query"]
    assert (
        query == 'max(paceline_backends_needed{class="all",namespace="own",service="web-paceline-admin",pool=""} >= 0)'
    )


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--set=replica=3", "replica"),
        ("--set=drainSeconds=soon", "drainSeconds"),
        ("--set=config.listen=80", "listen"),
        ("--set=keda.enabled=true", "config.target"),
        ("--set-json=backends=[]", "give backends"),
    ],
)
def test_a_mistake_in_the_values_is_named(flag, message):
    with pytest.raises(InputError, match=message):
        rendered(flag)


MIXED = (3, {"service_s": 0.04, "slots": 2}), (6, {"service_s": 0.2, "slots": 2})
RATE_PER_S = 0.7 * (150 + 60)


async def first_mean_s(seed, new=MIXED, kinds=True):
    """Of 500 requests after a deploy that replaces every backend at once, or else without one."""
    old = fleet(*MIXED)
    async with Dispatcher(old, seed).running() as dispatcher:
        dispatcher.kinds = lambda server: (str(old_speed[server]),) * kinds
        old_speed = {server: number < 3 for number, server in enumerate(old)}
        dispatcher.reload()
        await (learning := Clients(dispatcher, seed)).arrive(RATE_PER_S, 20)
        await learning.finish()
        if new:
            added = fleet(*new)
            old_speed |= {server: number < 3 for number, server in enumerate(added)}
            dispatcher.reload(added, old)
        await (clients := Clients(dispatcher, seed + 100)).arrive(RATE_PER_S, 500 / RATE_PER_S)
        await clients.finish()
        first_s = fmean(asked.response_s for asked in clients.requests)
        await clients.arrive(RATE_PER_S, 10)
        return first_s, [b.estimate.service_s for b in dispatcher.router.pool.members]


@pytest.mark.slow
@simulated
async def test_after_a_deploy_the_first_requests_are_as_quick_as_steady_ones():
    steady, deployed = [fmean([(await first_mean_s(seed, new))[0] for seed in range(4)]) for new in (None, MIXED)]
    assert deployed < 1.1 * steady


@pytest.mark.slow
@simulated
async def test_a_pod_that_is_unlike_its_kind_soon_shows_that():
    swapped = (3, {"service_s": 0.2, "slots": 2}), (6, {"service_s": 0.04, "slots": 2})
    _, services_s = await first_mean_s(1, swapped)
    assert min(services_s[:3]) > 2 * max(services_s[3:])
