"""Each alert, firing and quiet, by Prometheus's own promtool."""

import json
import re
import subprocess

import pytest
import yaml

from paceline_benchmarks.rigs.store import Store
from paceline_dispatcher.overview.incidents import KINDS
from support import ROOT, get, need

RULES = ROOT / "deploy/prometheus/alerts.yml"
ALERTS = {rule["alert"]: rule for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}
A, B = '{url="a",address="a:1"}', '{url="b",address="b:1"}'


def problem(kind):
    return f'paceline_problem{{kind="{kind}"}}'


# A sample a minute. The trouble begins at minute 30, and is looked for at 47.
CALM = {
    'up{job="paceline",instance="a"}': "1x60",
    'up{job="paceline",instance="b"}': "1x60",
    **{problem(kind): "0x60" for kind in KINDS},
    problem("errors"): "0x8 1 2 0x50",  # a moment's trouble
    problem("backend_down"): "0x9 1 0x50",
    f"paceline_backend_healthy{A}": "1x60",
    f"paceline_backend_healthy{B}": "1x9 0 1x50",  # a restart
    f"paceline_backend_suspect{A}": "0x60",
    "paceline_overloaded": "0x9 1 0x50",  # a burst
    "paceline_load_ratio": "0.5x60",
    "paceline_capacity_at_least": "0x60",
    "paceline_reload_failed": "0x60",
    "paceline_store_up": "1x60",
    "paceline_prediction_error_ratio": "0.1x60",
}
UP, RED, DOWN, GONE = "0x29 1x30", "0x29 2x30", "1x29 0x30", "1x29 stale"
TROUBLES = {
    "a dispatcher is down": ({'up{job="paceline",instance="a"}': DOWN}, "Down"),
    "one has left DNS": ({'up{job="paceline",instance="a"}': GONE}, "DispatcherMissing"),
    "all have left DNS": ({name: GONE for name in CALM if name.startswith("up")}, "Down"),
    "a path fails": ({problem("errors"): RED}, "Errors"),
    "a few requests keep failing": ({problem("errors"): "0x19 1x40"}, "Warning"),
    "clients hang up": ({problem("clients_left"): RED}, "ClientsLeaving"),
    "a backend fails": ({f"paceline_backend_suspect{A}": UP}, "BackendErrors"),
    "a backend is down": ({f"paceline_backend_healthy{A}": DOWN, problem("backend_down"): UP}, "BackendDown"),
    "a drained one is": ({f"paceline_backend_healthy{A}": DOWN}, ""),
    "all are drained": ({problem("no_backend"): RED}, "NoBackend"),
    "a queue stands": ({"paceline_overloaded": UP, problem("overload"): RED}, "StandingQueue NearCapacity"),
    "one stands at a backend": ({problem("backend_queue"): UP}, "BackendQueue"),
    "the fleet is nearly full": ({"paceline_load_ratio": "0.5x29 0.95x30"}, "NearCapacity"),
    "or may have more room": ({"paceline_load_ratio": "0.5x29 0.95x30", "paceline_capacity_at_least": "1x60"}, ""),
    "a reload has failed": ({"paceline_reload_failed": UP}, "ReloadFailed"),
    "the store is lost": ({"paceline_store_up": DOWN}, "StoreLost"),
    "pods cannot be followed": ({problem("discovery"): UP}, "PodsNotFollowed"),
    "the prediction is off": ({"paceline_prediction_error_ratio": UP}, "PredictionDrifting"),
    "nothing": ({}, ""),
}


def promtool(*words):
    done = subprocess.run([need("promtool"), *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("trouble", TROUBLES)
def test_only_the_right_alerts_fire(tmp_path, trouble):
    changed, names = TROUBLES[trouble]
    firing = [{"labels": f'{{alertname="Paceline{name}"}}', "value": 1} for name in names.split()]
    query = 'group by (alertname) (ALERTS{alertstate="firing"})'
    moments = [*((f"{minute}m", []) for minute in (10, 11, 12, 29)), ("47m", firing)]
    test = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in (CALM | changed).items()],
        "promql_expr_test": [{"expr": query, "eval_time": at, "exp_samples": samples} for at, samples in moments],
    }
    (file := tmp_path / "t.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
    promtool("test", "rules", file)


def test_every_alert_is_tried_says_what_to_do_and_is_in_the_manual():
    promtool("check", "config", *(ROOT / "deploy" / each / "prometheus.yml" for each in ("prometheus", "kubernetes")))
    assert {f"Paceline{name}" for _, names in TROUBLES.values() for name in names.split()} == set(ALERTS)
    manual = (ROOT / "docs/monitoring.md").read_text()
    for name, rule in ALERTS.items():
        assert rule["labels"]["severity"] in ("page", "ticket") and rule["annotations"]["description"]
        assert f"`{name}`" in manual


def test_every_problem_on_the_dashboard_has_an_alert():
    by_a_metric_of_their_own = {"backend_suspect": "backend_suspect", "reload_failed": "reload_failed"}
    by_a_metric_of_their_own |= {"store_lost": "store_up", "draining": "up{"}
    expressions = " ".join(rule["expr"] for rule in ALERTS.values())
    assert [kind for kind in KINDS if by_a_metric_of_their_own.get(kind, kind) not in expressions] == []


async def test_a_dispatcher_publishes_all_that_they_read(rig, processes):
    need("redis-server")
    dispatcher = await rig.dispatcher(await rig.worker(), share=(await Store(processes).start()).url)
    published = set(re.findall(r"^\w+", await get(f"{dispatcher.admin}/metrics"), re.M))
    assert {name for rule in ALERTS.values() for name in re.findall(r"paceline_\w+", rule["expr"])} <= published
