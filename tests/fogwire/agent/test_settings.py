import socket
import subprocess
import sys

import pytest

from fogwire.agent.settings import VmiSettings, read_settings
from fogwire.errors import BadInputError
from tests.servers.machine import CHECKOUT

TOP = 'region = "plant"\nname = "edge-1"\n'
VMI = "[vmis.a]\nprocessing_ms = 0.25\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "node.toml").write_bytes(text.encode(encoding))
    return read_settings(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_as_windows_saves_it(tmp_path, encoding):
    text = f'{TOP}rtt_ms = 1\n[vmis."café"]\nprocessing_ms = 2\n'.replace("\n", "\r\n")
    settings = read(tmp_path, text, encoding)
    assert settings.zones == {"": 1}
    assert settings.vmis == {"café": VmiSettings(None, {"default": 2})}


def test_the_name_is_the_hosts_by_default(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "edge-7.plant.example")
    assert read(tmp_path, f'region = "plant"\n{VMI}').name == "edge-7"


@pytest.mark.parametrize(
    ("host", "name"),
    [
        ("10.0.10.5", "10-0-10-5"),
        ("10.0.10.6.plant.example", "10-0-10-6"),
        ("ip-10.0.10.5", "ip-10-0-10-5"),
        ("fd00::5", "fd00--5"),
        ("ip-10-0-10-5.ec2.internal", "ip-10-0-10-5"),
        ("7.plant.example", "7"),
        ("edge-1.10.0.10.5.plant.example", "edge-1"),
    ],
)
def test_a_host_that_is_named_by_address_keeps_all_of_it(tmp_path, host, name):
    assert read(tmp_path, TOP, name=host).name == name


def test_each_zone_and_service_is_either_stated_or_measured(tmp_path):
    settings = read(
        tmp_path,
        f"""{TOP}
        rtt_ms = {{ hall-a = 2 }}
        rtt_to = {{ hall-b = "{{name}}:443" }}
        run = {{ vision = ["true", "1"], control = ["true", "2"] }}
        [vmis.a]
        processing_ms = {{ control = 2 }}
        probe = {{ vision = "http://a/" }}
        reserved_for = "safety-*"
        """,
    )
    assert settings.zones == {"hall-a": 2, "hall-b": ("edge-1", 443)}
    services = {"control": 2, "vision": "http://a/"}
    assert settings.vmis == {"a": VmiSettings(None, services, ("safety-*",))}
    assert settings.command("control") == ("true", "2")


def test_one_file_can_serve_many_nodes(tmp_path):
    text = f'{TOP}{VMI}address = "http://{{host}}:80/{{name}}"'
    settings = read(tmp_path, text, name="edge-9", environ={"FOGNODE_HOST": "fd00::9"})
    assert settings.vmis["a"].address == "http://[fd00::9]:80/edge-9"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (VMI, "region: missing"),
        ('region = "a/b"', "region: 'a/b' cannot name a region"),
        ('region = "plant"\nname = 7', "name: must be text"),
        (f"{TOP}rtt = 1", "rtt: unknown key; did you mean 'rtt_"),
        (f'{TOP}rtt_ms = "1ms"', "rtt_ms: must be a number"),
        (f"{TOP}rtt_ms = nan", "rtt_ms: must be between 0"),
        (f'{TOP}rtt_ms = 1\nrtt_to = "a:1"', "rtt_to: give either rtt_ms or rtt_to"),
        (f'{TOP}rtt_to = "gateway"', "rtt_to: 'gateway' must look like host:port"),
        (f'{TOP}run = "python worker.py"', "run: must be a list"),
        (f'{TOP}run = ["sleep", 1]', "run: each word must be text"),
        (f'{TOP}{VMI}run = ["true"]', r"vmis.a.run: .* above the first \[table\]"),
        (f'{TOP}[vmis.a]\naddress = "x"', "vmis.a: give its processing_ms, or a probe"),
        (f'{TOP}{VMI}probe = "http://a/"', "vmis.a.probe: give either"),
        (f'{TOP}[vmis.a]\nprobe = "file:///a"', "vmis.a.probe: 'file:///a' must be a URL"),
        (f'{TOP}[vmis.a]\nprobe = "http://u:secret@a/"', "vmis.a.probe: .* cannot hold a user"),
        (f'{TOP}{VMI}address = "{"x" * 257}"', "vmis.a.address: .* at most 256"),
        (f"{TOP}[vmis.a]\nprocessing_ms = 0", "vmis.a: processing_ms must be over 0"),
        (f"{TOP}[[vmis]]\nprocessing_ms = 1", "vmis: give each VMI a table"),
        (TOP + "".join(f"vmis.v{n} = 1\n" for n in range(3000)), "vmis: .* limit is 65,536"),
        ("region = plant", "not valid TOML.*line 1"),
        ("region = \u201cplant\u201d", "not valid TOML.*there is a left double quotation mark"),
        (f'{TOP}run = ["absent-program"]', "run: there is no program 'absent-program' on the"),
        (f'{TOP}run = ["python3 worker.py"]', "run: .* give each word its own quotes"),
        (f'{TOP}run = ["node.toml"]', "run: .* write './node.toml'"),
        (f'{TOP}run = ["./node.toml"]', "run: './node.toml' is not executable"),
        (f'{TOP}run = ["/"]', "run: there is no program '/'"),
        (f'{TOP}run = ["./{"x" * 5000}"]', "run: there is no program"),
        (f'{TOP}run.vision = ["./absent"]', "run.vision: there is no program './absent'"),
        (f'{TOP}run.vision = ["true"]\n{VMI}', "run: has no command for default, which VMI a"),
        (f'{TOP}rtt_ms = {{ "hall a" = 1 }}', "rtt_ms: 'hall a' cannot name a zone"),
        (f"{TOP}rtt_ms = {{}}", "rtt_ms: a table must have from 1 to 512 zones"),
        (f"{TOP}rtt_ms.a = -1", "rtt_ms.a: must be between 0"),
        (f'{TOP}rtt_ms.a = 1\nrtt_to.a = "a:1"', "rtt_to: give either rtt_ms or rtt_to for a"),
        (f'{TOP}rtt_ms = 1\nrtt_to.a = "a:1"', "rtt_to: give either"),
        (f'{TOP}rtt_ms.a = 1\nrtt_to = "a:1"', "rtt_to: give either"),
        (f'{TOP}{VMI}reserved_for = [""]', "vmis.a.reserved_for: each of"),
        (f'{TOP}reserved_for = ["x"]', r"reserved_for: this key belongs under \[vmis.NAME\]"),
        (f'{TOP}ready_when = "up"', 'ready_when: must be "started" or "listening"'),
        (f'{TOP}ready_when = "listening"\n{VMI}', "ready_when: .* needs `run`"),
        (f'{TOP}ready_when = "listening"\nrun = ["true"]\n{VMI}', "vmis.a: .* address with a port"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_gets_its_key_and_its_cause(tmp_path, text, complaint):
    with pytest.raises(BadInputError, match=f"node.toml: {complaint}"):
        read(tmp_path, text)


def test_the_command_checks_the_example_without_loading_the_brokers_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "fogwire.agent", "--check"]
    ran = subprocess.run(
        [*command, CHECKOUT / "examples/fognode/node.toml"], capture_output=True, text=True
    )
    assert ran.returncode == 0
    assert "VMI a: 0.25 ms, at http://edge-1:8001" in ran.stdout
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "fogwire.nodes.node" in loaded
    assert not loaded & {"numpy", "typer", "broker", "aiokafka"}
