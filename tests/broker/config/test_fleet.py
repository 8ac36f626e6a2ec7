import pytest

from broker.config.fleet import read_fleet
from broker.config.model import MAX_VMIS, DemandConfig, RegionConfig, ServiceWorth, Vmi
from broker.config.reader import read_config
from broker.config.services import with_worths
from broker.errors import BadInputError
from fogwire.toml.section import Section

HEADER = "node,vmi,rtt_ms,processing_ms\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", other_delay_ms=0.0, **keys):
        (tmp_path / "fleet.csv").write_bytes(text.encode(encoding))
        region = Section(tmp_path / "fog.toml", {"fleet": "fleet.csv", **keys})
        config = RegionConfig(
            name="r", demand=DemandConfig(), vmis=(), other_delay_ms=other_delay_ms
        )
        return read_fleet(region, config).vmis

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + "n,a,0.1,0.75\nm,b,0.2,0.25\n", "utf-8"),
        (
            "Bestand März;;\r\n\r\nNode;VMI;RTT (ms);Processing ms;Ort\r\n"
            "n;a;0,1;0,75;Süd\r\n;;;;\r\nm;b;0,2;0,25;Büro\r\n",
            "cp1252",
        ),
        ("VMI\tprocessing_us\tnode\trttMs\nb\t250\tm\t.2\na\t750\tn\t0.1\n", "utf-16"),
    ],
)
def test_a_fleet_reads_the_same_however_it_was_saved(read, text, encoding):
    assert read(text, encoding, other_delay_ms=0.1) == (
        Vmi("m", "b", 0.55, rtt_ms=0.2),
        Vmi("n", "a", 0.95, rtt_ms=0.1),
    )


def test_a_vmi_may_have_an_address(read):
    vmis = read(HEADER.strip() + ",Address\nn,a,1,1,http://n:8001\nn,b,1,2,\n")
    assert [vmi.address for vmi in vmis] == ["http://n:8001", None]


def test_a_name_in_a_legacy_code_page_asks_for_the_code_page(read):
    text = HEADER + "n,пресс,1,1\n"
    with pytest.raises(BadInputError, match=r"line 2: .* fleet_encoding"):
        read(text, "cp1251")
    assert read(text, "cp1251", fleet_encoding="cp1251")[0].name == "пресс"


def test_an_ambiguous_number_asks_for_the_decimal_mark(read):
    text = HEADER.replace(",", ";") + "n;a;1;1,250\n"
    with pytest.raises(BadInputError, match='fleet_decimal = "comma"'):
        read(text)
    assert read(text, fleet_decimal="comma")[0].delay_ms == 2.25


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("n,a,1,2", "on line 2 too"),
        ("n,,1,1", "vmi is empty"),
        ("n,b,1", "processing_ms is empty"),
        ("n,b,-1,1", "not between"),
        ("n/1,b,1,1", "cannot name a node"),
        ("n,\x1b[2J,1,1", "cannot name a VMI"),
    ],
)
def test_a_bad_row_is_reported_by_its_line(read, row, cause):
    with pytest.raises(BadInputError, match=rf"fog\.toml: fleet: .*fleet\.csv: line 3: .*{cause}"):
        read(f"{HEADER}n,a,1,1\n{row}\n")


def test_a_fleet_may_reach_the_limit_and_not_pass_it(read):
    rows = HEADER + "".join(f"n,{index},1,1\n" for index in range(MAX_VMIS))
    assert len(read(rows)) == MAX_VMIS
    with pytest.raises(BadInputError, match="limit of 10,000"):
        read(rows + "n,more,1,1\n")


SITE = """
[regions.plant.nodes.box]
rtt_ms = { hall-a = 2, hall-b = 40 }
vmis.a = { processing_ms = { vision = 40, control = 2 } }
vmis.b = { processing_ms = 3, reserved_for = "safety-*" }
"""
TOLD = '[regions.plant.demand]\nrate = "1/s"\nmean_hold = "1s"\ndeadlines_ms = [5]\n'


def read_site(tmp_path, text):
    (tmp_path / "fog.toml").write_text(text)
    return read_config(tmp_path / "fog.toml")["plant"]


def test_zones_services_and_reservations_are_read(tmp_path):
    more = '[regions.plant]\nbilling = { currency = "EUR", price = 3, at_ms = 10, floor = 1 }\n'
    region = read_site(tmp_path, f"{more}services.vision.price = 5\n{SITE}")
    assert region.zones == {"box": {"hall-a": 2, "hall-b": 40}}
    assert region.vmis == (Vmi("box", "a", 42, None, 40, {"vision": 40, "control": 2}),)
    assert region.reserved == (Vmi("box", "b", 43, None, 40, {"default": 3}, ("safety-*",)),)
    worths = {"control": ServiceWorth(4, 3), "vision": ServiceWorth(42, 5)}
    assert with_worths(region, {}).services == worths


def test_a_large_fleet_gives_a_worth_to_a_service_that_only_one_vmi_runs():
    tables = [{"rare" if n == 1 else "common": 1.0 + n} for n in range(5001)]
    vmis = tuple(Vmi("box", f"v{n}", 1.0 + n, services_ms=each) for n, each in enumerate(tables))
    worths = with_worths(RegionConfig(name="r", demand=DemandConfig(), vmis=vmis), {}).services
    assert (worths["rare"].at_ms, worths["common"].at_ms) == (2, 2500)


@pytest.mark.parametrize(("recorded_ms", "at_ms"), [(30, 30), (80, 80), (20, 42), (90, 42)])
def test_a_services_typical_delay_moves_only_when_it_is_far_out(tmp_path, recorded_ms, at_ms):
    region = with_worths(read_site(tmp_path, SITE), {"vision": ServiceWorth(recorded_ms, 1)})
    assert region.services["vision"].at_ms == at_ms


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SITE + TOLD, "rtt_ms: a region with zones learns its demand: set learn = true"),
        (SITE.replace("{ hall-a = 2, hall-b = 40 }", "2") + TOLD, "with services learns"),
        (SITE.replace("hall-a", '"hall a"'), "cannot name a zone"),
        (SITE.replace("= 40 }", '= "far" }'), "rtt_ms.hall-b: must be a number"),
        (SITE + "[regions.plant.services.vison]\nprice = 1", "did you mean 'vision'"),
        (SITE + '[regions.plant.billing]\ncurrency = "EUR"\nfloor = 2\nceiling = 1', "over the"),
    ],
)
def test_a_mistake_in_a_site_is_named(tmp_path, text, cause):
    with pytest.raises(BadInputError, match=cause):
        read_site(tmp_path, text)
