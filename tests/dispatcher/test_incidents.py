"""Failures become incidents, on a clock that the test sets. test_dashboard.py has how they look."""

import random

import pytest
from pytest import approx

from paceline_dispatcher.overview.incidents import Incidents
from paceline_dispatcher.overview.problems import errors
from paceline_dispatcher.overview.results import Results
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint

QUICK, SLOW = (Backend(Endpoint(f"http://{name}:1", name, 1)) for name in ("quick", "slow"))
PAGE, CHECKOUT = "GET /", "POST /api/checkout"


class Site:
    def __init__(self, seed=1):
        self.now, self.rng = 0.0, random.Random(seed)
        self.results, self.incidents = Results(lambda: self.now), Incidents(lambda: self.now)
        self.failed_at = []

    def run(self, seconds, per_s, fails, checkout=0.007, quick=0.95):
        """`fails` gives the chance that a kind of request fails at a backend."""
        for _ in range(seconds):
            for _ in range(per_s):
                self.now += 1 / per_s
                kind = CHECKOUT if self.rng.random() < checkout else PAGE
                backend = QUICK if self.rng.random() < quick else SLOW
                failed = self.rng.random() < fails(kind, backend)
                self.failed_at += [self.now] * failed
                self.results.record(500 if failed else 200, kind, backend)
            self.results.close()
            self.incidents.review(errors(self.results.review()))


def none(kind, backend):
    return 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("per_s", [2, 30, 300])
def test_a_rare_path_that_always_fails_is_one_problem_from_its_first_failure_until_it_succeeds(per_s, seed):
    site, rare_s = Site(seed), round(1 / 0.007 / per_s) + 1
    site.run(20, per_s, none)
    site.run(12 * rare_s, per_s, lambda kind, _: kind == CHECKOUT)
    (incident,) = site.incidents.all()
    assert (incident.began_at, incident.ended_at, list(incident.paths)) == (site.failed_at[0], None, [CHECKOUT])
    assert incident.latest.emergency and "drain" not in incident.latest.detail
    site.run(70, per_s, none, checkout=0)
    assert incident.ended_at is None
    site.run(2, per_s, none, checkout=1)
    assert incident.ended_at and [event.bad for event in site.incidents.events()] == [True, False]


@pytest.mark.parametrize("seed", range(4))
def test_a_path_that_fails_half_of_the_time_is_one_incident_too(seed):
    site = Site(seed)
    site.run(600, 20, lambda kind, _: 0.5 * (kind == CHECKOUT))
    assert len(site.incidents.all()) == 1


def test_afterwards_an_incident_has_its_start_end_peak_and_paths():
    site = Site()
    site.run(30, 100, none)
    site.run(60, 100, lambda *_: 0.2, checkout=0.1)
    site.run(120, 100, none, checkout=0.1)
    (incident,) = site.incidents.all()
    assert (incident.began_at, incident.ended_at, incident.worst.size) == (
        approx(30, abs=1),
        approx(91, abs=4),
        approx(0.22, abs=0.03),
    )
    assert set(incident.paths) == {PAGE, CHECKOUT}
    assert site.incidents.events()[0].text.startswith(f"{incident.worst.size:.0%} of requests fail at worst: GET /")


def test_a_backend_is_named_only_if_it_does_worse_than_the_others():
    details = []
    for fails in (lambda kind, _: kind == CHECKOUT, lambda kind, backend: (kind, backend) == (CHECKOUT, SLOW)):
        site = Site()
        site.run(30, 100, fails, checkout=0.2)
        details += [incident.latest.detail for incident in site.incidents.standing.values()]
    assert [("quick:1" in detail, "slow:1" in detail) for detail in details] == [(False, False), (False, True)]


def test_stray_failures_are_no_incident_and_an_outage_does_not_linger_on_a_rare_path():
    site = Site()
    site.run(10, 1000, none, checkout=0)
    site.run(60, 1000, lambda *_: 0.001, checkout=0)
    assert site.failed_at and not site.incidents.all()
    site.run(5, 1000, lambda *_: 1)
    site.run(15, 1000, none, checkout=0)
    (incident,) = site.incidents.all()
    assert incident.ended_at and CHECKOUT in incident.paths
