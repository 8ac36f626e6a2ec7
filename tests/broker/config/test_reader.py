import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.config.demand import DEMAND_KEYS
from broker.config.model import Billing, DemandConfig, RegionConfig, Vmi
from broker.config.reader import REGION_KEYS, config_files, pick_region, read_config
from broker.errors import BadInputError

REGION = {"window": '"12h"', "nodes": "{ n = { rtt_ms = 0.1, vmis = { a = 0.2 } } }"}
DEMAND = {"rate": '"10/h"', "deadlines_ms": "[20, 10]"}

EVERY_KEY = """
# Wärmebehandlung
[regions.plant]
policy = "steady"
deadlines = "soft"
eta = 2
other_delay_ms = 0.1
price_scale = 3.0
window = "12h"
window_start = 2026-01-01T07:00:00+01:00
lease_ttl = "5m"
max_hold = "8h"
max_leases_per_gateway = 50
node_grace = "0s"
node_transport = "kafka"
node_timeout = "30s"
cloud_fallback = true
keep_declines = "10m"
keep_leases = "1d"
objective = "qoe"
open_fleet = true
node_forget = "1m"

[regions.plant.billing]
currency = "EUR"
per = "1h"
minimum = "1m"
accounts = { acme = ["acme-*", "robot-7"], rest = "*" }

[regions.plant.demand]
rate = ["2/s", "0/s", "30/m"]
mean_hold = "30m"
distribution = { name = "gamma", scale = 1.0, a = 2 }

[regions.plant.nodes.edge-2]
rtt_ms = 0.1
vmis = { b = 0.1, a = { processing_ms = 0.6, address = "http://edge-2:8001" } }

[regions.plant.nodes.edge-1]
rtt_ms = 0
vmis = { z = 0.2 }
"""


def toml(region=(), demand=()):
    """A valid file with some values replaced, or left out where they are None."""
    tables = {"plant": REGION | dict(region), "plant.demand": DEMAND | dict(demand)}
    return "".join(
        f"[regions.{name}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items() if v is not None)
        for name, keys in tables.items()
    )


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "fog.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return read


def test_every_key_reaches_the_model(read):
    assert read(EVERY_KEY)["plant"] == RegionConfig(
        name="plant",
        demand=DemandConfig(
            rates_per_s=(2, 0, 0.5),
            mean_hold_s=1800,
            distribution="gamma",
            keywords=(("a", 2), ("scale", 1)),
        ),
        vmis=(
            Vmi("edge-1", "z", 0.3),
            Vmi("edge-2", "b", 0.3, None, 0.1),
            Vmi("edge-2", "a", 0.8, "http://edge-2:8001", 0.1),
        ),
        objective="qoe",
        other_delay_ms=0.1,
        keep_leases_s=86_400,
        open_fleet=True,
        node_forget_s=60,
        billing=Billing("EUR", 3600, 60, (("acme-*", "acme"), ("robot-7", "acme"), ("*", "rest"))),
        policy="steady",
        deadlines="soft",
        eta=2,
        price_scale=3,
        window_s=43_200,
        window_start=1_767_247_200,
        lease_ttl_s=300,
        max_hold_s=28_800,
        max_leases_per_gateway=50,
        node_grace_s=0,
        node_transport="kafka",
        node_timeout_s=30,
        cloud_fallback=True,
        keep_declines_s=600,
    )


def test_the_defaults_are_a_window_with_hard_deadlines_and_equal_weights(read):
    region = read(toml())["plant"]
    assert (region.policy, region.deadlines, region.demand.weights) == ("window", "hard", (1, 1))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_the_way_a_file_was_saved_makes_no_difference(read, encoding, newline):
    assert read(EVERY_KEY.replace("\n", newline).encode(encoding)) == read(EVERY_KEY)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("windwo", '"1h"', "did you mean 'window'"),
        ("rate", '"1/s"', "belongs under [regions.NAME.demand]"),
        ("window", None, "missing"),
        ("window", "12", "must be text in quotes"),
        ("window", '"0s"', "at least 1ms"),
        ("policy", '"Steady"', '"window" or "steady"'),
        ("eta", "0.5", "between 1 and"),
        ("eta", "nan", "between 1 and"),
        ("eta", "true", "must be a number"),
        ("price_scale", "1" + "0" * 400, "a number this large"),
        ("keep_declines", '"9m"', "at least 10m"),
        ("max_leases_per_gateway", "1.5", "whole number"),
        ("cloud_fallback", '"true"', "without quotes"),
        ("window_start", "2026-01-01T06:00:00", "a zone"),
        ("fleet", '"fleet.csv"', "not both"),
        ("node_forget", '"1h"', "no use without open_fleet"),
        ("billing", "{ price = 1, at_ms = 1 }", "currency: missing"),
        ("billing", '{ currency = "EURO" }', "currency: unknown currency 'EURO'"),
        ("billing", '{ currency = "eur" }', 'did you mean "EUR"'),
        ("billing", '{ currency = "EUR", per = "1h" }', 'per: needs policy = "steady"'),
        ("billing", '{ currency = "EUR", minimum = "1m" }', "minimum: has no use without `per`"),
        ("billing", '{ currency = "EUR", price = 2 }', "at_ms: missing"),
        ("billing", '{ currency = "EUR", accounts = { a = [7] } }', "accounts.a: item 1"),
        ("nodes", "{ n = { rtt_ms = 1, vmis = { a = { adress = 1 } } } }", "mean 'address'"),
        ("nodes", None, "missing"),
        ("nodes", "{}", "1 to 10,000 VMIs"),
        ("nodes", '{ "a/b" = { rtt_ms = 1, vmis = { a = 1 } } }', "cannot name a node"),
        ("nodes", "{ n = { rtt = 1, vmis = { a = 1 } } }", "did you mean 'rtt_ms'"),
        ("nodes", "{ n = { rtt_ms = 0, vmis = { a = 0 } } }", "whole delay"),
    ],
)
def test_a_mistake_in_a_region_names_the_file_the_key_and_the_cause(read, key, value, cause):
    with pytest.raises(BadInputError, match=rf"fog\.toml: regions\.plant\.{key}") as error:
        read(toml({key: value}))
    assert cause in str(error.value)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("rate", '["1/h", "fast"]', "item 2"),
        ("rate", '["0/h", "0/h"]', "above zero"),
        ("rate", "[]", "from 1 to"),
        ("weights", "[1]", "deadlines_ms has 2"),
        ("weights", "[0, 0]", "all be zero"),
        ("deadlines_ms", "[0]", "between"),
        ("distribution", '{ name = "expon" }', "not both"),
    ],
)
def test_a_mistake_in_the_demand_names_its_key(read, key, value, cause):
    with pytest.raises(BadInputError, match=rf"regions\.plant\.demand\.{key}: .*{cause}"):
        read(toml(demand={key: value}))


@pytest.mark.parametrize("keys", ['"exponn"', '"expon", scal = 1', '"pareto", b = 0.5'])
def test_a_distribution_with_no_policy_is_reported_with_its_file_and_key(read, keys):
    with pytest.raises(BadInputError, match=r"fog\.toml: regions\.plant\.demand\.distribution: "):
        read(toml(demand={"deadlines_ms": None, "distribution": f"{{ name = {keys} }}"}))


def test_two_lines_are_a_region_that_learns_its_fleet_and_its_demand(read):
    region = read("[regions.plant]\nopen_fleet = true")["plant"]
    assert (region.policy, region.vmis, region.demand.learn) == ("steady", (), True)


def test_a_learnt_demand_that_is_pasted_in_leaves_the_region_steady(read):
    assert read(toml({"window": None}, {"mean_hold": '"1m"'}))["plant"].policy == "steady"
    assert read(toml({}, {"mean_hold": '"1m"'}))["plant"].policy == "window"


def test_the_window_policy_cannot_learn(read):
    with pytest.raises(BadInputError, match=r'policy: .* needs "steady"'):
        read(toml({"policy": '"window"'}, {"learn": "true"}))


def test_a_price_is_what_a_vmi_is_worth_to_a_request_of_its_own_delay(read):
    billing = {"billing": '{ currency = "EUR", price = 2.5, at_ms = 20 }', "eta": "2"}
    region = read(toml(billing))["plant"]
    assert region.price_scale * (20 * 20) ** (-1 / 2) == pytest.approx(2.5)
    with pytest.raises(BadInputError, match=r"billing\.price: .* price_scale, not both"):
        read(toml(billing | {"price_scale": "2"}))


def test_the_steady_policy_needs_a_mean_hold(read):
    with pytest.raises(BadInputError, match="mean_hold: missing"):
        read(toml({"policy": '"steady"'}))


def test_the_steady_policy_needs_a_window_only_for_a_list_of_rates(read):
    steady = {"policy": '"steady"', "window": None}
    assert read(toml(steady, {"mean_hold": '"1m"'}))["plant"].window_s is None
    with pytest.raises(BadInputError, match="window: missing"):
        read(toml(steady, {"mean_hold": '"1m"', "rate": '["1/s", "2/s"]'}))


def test_broken_toml_is_shown_with_its_line(read):
    with pytest.raises(BadInputError, match=r"line 2.*'window = 12h'"):
        read(toml({"window": "12h"}))


@pytest.mark.parametrize(
    "content",
    ["a = " + "[" * 100_000, "a." * 100_000 + "a = 1", "#" * 5_000_000],
    ids=["arrays", "dotted key", "size"],
)
def test_a_file_past_the_limits_is_refused(read, content):
    with pytest.raises(BadInputError, match=r"too deeply|over the limit"):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(BadInputError, match=r"absent\.toml: no such file; `fogbroker init`"):
        read_config(tmp_path / "absent.toml")


def test_a_fleet_file_is_listed_for_watching_even_while_it_is_missing(tmp_path):
    path = tmp_path / "fog.toml"
    path.write_text(toml({"nodes": None, "fleet": '"fleet.csv"'}))
    assert config_files(path) == (path, tmp_path / "fleet.csv")


def test_one_region_needs_no_name_and_several_do(read):
    assert pick_region(read(toml()), None).name == "plant"
    regions = read(toml() + toml().replace("plant", "depot"))
    assert pick_region(regions, "depot").name == "depot"
    with pytest.raises(BadInputError, match="--region: plant, depot"):
        pick_region(regions, None)
    with pytest.raises(BadInputError, match="did you mean 'depot'"):
        pick_region(regions, "depto")


def inline_table(pairs):
    return "{" + ", ".join(f"{json.dumps(key)} = {value}" for key, value in pairs.items()) + "}"


WORDS = ["name", "scale", "loc", "rtt_ms", "vmis", "expon", "uniform", "steady", "1h", "5/s", "."]
TEXTS = st.sampled_from(WORDS) | st.text(max_size=8)
VALUES = st.recursive(
    st.one_of(
        TEXTS.map(json.dumps),
        (st.integers() | st.floats() | st.booleans()).map(lambda value: str(value).lower()),
        (st.datetimes() | st.dates() | st.times()).map(lambda value: value.isoformat()),
        st.datetimes().map(lambda value: value.isoformat() + "+23:59"),
    ),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(TEXTS, inner, max_size=3).map(inline_table)
    ),
    max_leaves=6,
)
CHANGED_VALUES = st.builds(
    toml,
    st.dictionaries(st.sampled_from(REGION_KEYS), st.none() | VALUES, max_size=2),
    st.dictionaries(st.sampled_from(DEMAND_KEYS), st.none() | VALUES, max_size=2),
).map(str.encode)
CHANGED_BYTES = st.builds(
    lambda at, cut, put: EVERY_KEY.encode()[:at] + put + EVERY_KEY.encode()[at + cut :],
    st.integers(0, len(EVERY_KEY)),
    st.integers(0, 8),
    st.binary(max_size=4),
)


@settings(derandomize=True, deadline=None, max_examples=600)
@given(CHANGED_VALUES | CHANGED_BYTES | st.binary())
def test_any_input_gives_regions_or_an_error_that_names_the_file(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "arbitrary.toml"
    path.write_bytes(content)
    message = None
    try:
        regions = read_config(path)
    except BadInputError as error:
        message = str(error)
    if message is None:
        for region in regions.values():
            assert region.vmis or region.open_fleet
            assert any(region.demand.rates_per_s) or region.demand.learn
    else:
        assert message.startswith(f"{path}: ")
        assert message.isprintable()
    assert config_files(path)[0] == path
