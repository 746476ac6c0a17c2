"""A replay claims no more than its log shows."""

import base64
import heapq
import random
import re
from collections import deque

import pytest
from pytest import approx

from paceline_planner import Fleet, Group
from paceline_testbed.reports import replayed
from support.logs import BEGAN_AT, nginx, replay_of, served, stamp

FLEET = Fleet((Group(2, 0.1, 4), Group(2, 0.32, 4)))  # carries 105


def in_turn(fleet, *parts):
    """Each part is a rate and a number of requests."""
    requests, at = [], 0
    for seed, (rate_per_s, count) in enumerate(parts):
        requests += served(fleet, rate_per_s / fleet.capacity_per_s, count, seed=seed, at=at)
        at = max(r.at + r.took_s for r in requests) - BEGAN_AT
    return requests


def report(result, folder):
    """Its text, and that of its pictures."""
    page = replayed.write(result, folder).read_text()
    pictures = "".join(base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)', page))
    return re.sub(r"<style.*?</style>|<[^>]+>", " ", page, flags=re.S), pictures


def test_a_peak_at_the_end_of_a_log_is_found_and_its_window_named(tmp_path):
    result = replay_of(map(nginx, in_turn(FLEET, (30, 3000), (96, 950))))
    found = replayed.describe(result)
    assert found["peak_rate_per_s"] == approx(96, rel=0.1) and found["headroom"] < 0.25
    assert f"over {found['peak_window_s']} s" in report(result, tmp_path)[0]


def test_a_short_overload_in_a_quiet_log_leaves_no_headroom(tmp_path):
    fleet = Fleet((Group(2, 0.5), Group(2, 1.5)))  # carries 5.3
    result = replay_of(map(nginx, in_turn(fleet, (1.5, 1200), (7, 840), (1.5, 1200))))
    assert re.search(r"Headroom\s+none", report(result, tmp_path)[0])
    assert replayed.describe(result)["overloaded"]


def test_an_overload_is_called_one():
    message = replayed.describe(replay_of(map(nginx, in_turn(FLEET, (130, 2500)))))["message"]
    assert message.startswith("The fleet was overloaded") and "other senders" not in message


@pytest.mark.parametrize("backend", [None, "-"])
def test_failures_are_said_first_whether_or_not_they_reached_a_backend(tmp_path, backend):
    requests = served(FLEET, 0.5, 700)
    failures = [nginx(r._replace(took_s=0.001, backend=backend or r.backend), 503) for r in requests[:486]]
    text, _ = report(replay_of([*map(nginx, requests), *failures]), tmp_path)
    assert re.search(r"UTC\.\s+41% of the logged requests failed.*Failed\s+41%.*Gain", text, re.S)


def test_equal_idle_servers_have_one_capacity_one_doubt_and_plain_words(tmp_path):
    result = replay_of(map(nginx, served(Fleet((Group(4, 0.1, 8),)), 0.08, 1500)))
    found, (text, _) = replayed.describe(result), report(result, tmp_path)
    stated = float(re.search(r"can carry at least ([\d.]+\d)", text)[1])
    by_backend = sum(backend["capacity_per_s"] for backend in found["backends"])
    assert (result.forecast.capacity_per_s, by_backend) == approx((stated, stated), rel=0.01)
    low, high = map(float, re.search(r"between ([\d.]+) ms and ([\d.]+) ms", text).groups())
    doubt = int(re.search(r"Doubt\s+±(\d+)%", text)[1])
    assert doubt == approx((high - low) / 20 / found["mean_response_s"], abs=0.6)
    assert "leave the mean at about" in found["message"]
    result.peak = result.peak._replace(per_s=0.01)
    assert re.search(r"Headroom\s+at least tenfold", report(result, tmp_path)[0])


def behind_maxconn(load, count=4000):
    """The lines of an HAProxy with leastconn and maxconn 2, before servers that run two at once."""
    rng, times_s = random.Random(3), (0.05, 0.05, 0.2, 0.2)
    at, events, queue, counts = 0.0, [], deque(), [0] * 4
    for _ in range(count):
        at += rng.expovariate(load * 100)
        heapq.heappush(events, (at, -1))
    while events:
        now, server = heapq.heappop(events)
        if server < 0:
            queue.append(now)
        else:
            counts[server] -= 1
        if queue and min(counts) < 2:
            came, server = queue.popleft(), min(rng.sample(range(4), 4), key=counts.__getitem__)
            took_s, counts[server] = rng.expovariate(1 / times_s[server]), counts[server] + 1
            heapq.heappush(events, (now + took_s, server))
            wait, took = round(1000 * (now - came)), round(1000 * took_s)
            time = stamp(BEGAN_AT + came, "%d/%b/%Y:%H:%M:%S.%f")[:-3]
            timers = f"0/{wait}/0/{took}/{wait + took}"
            yield f'1.2.3.4:5 [{time}] front web/s{server} {timers} 200 612 - - ---- 1/1/0/0/0 0/0 "GET / HTTP/1.1"'


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.6, 0.85])
def test_the_check_knows_haproxys_own_queue(load):
    found = replayed.describe(replay_of(behind_maxconn(load)))
    assert found["logged_routing"] == "least-connections with maxconn and a queue"
    assert found["simulated_logged_mean_s"] == approx(found["logged_mean_s"], rel=0.1)
    assert found["simulated_logged_p99_s"] == approx(found["logged_p99_s"], rel=0.15)


def test_envoys_tcp_lines_are_skipped_and_traefiks_bare_dashes_are_read():
    envoy = '[2027-01-15T08:00:0{}.250Z] "{}" {} - 0 612 125 3 "-" "-" "-" "-" "10.0.0.1:80"'
    lines = [envoy.format(n, *(("- - -", 0) if n % 2 else ("GET / HTTP/1.1", 200))) for n in range(6)]
    result = replay_of(lines)
    assert (result.log.summary.rows, result.failed, result.log.summary.skipped["not about a request"]) == (3, 0, 3)
    traefik = (
        '1.2.3.4 - - [15/Jan/2027:08:00:0{} +0000] "GET / HTTP/1.1" 200 612 {} 7 "web@file" "http://10.0.0.1" 12ms'
    )
    summary = replay_of(traefik.format(n, both) for n, both in enumerate(['- "curl"', "- -", '"-" "-"'])).log.summary
    assert (summary.format, summary.rows) == ("traefik", 3)
    assert "1 request over" in replay_of(lines[:1]).log.summary.lines()[0]
