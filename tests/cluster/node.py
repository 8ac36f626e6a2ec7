"""A real node for the sandbox's cluster: Debian under QEMU, with containerd and the kubelet.

It is emulated in software, so it needs nothing of the machine's kernel, and no container runs on
the machine itself. The scheduler, DNS and PostgreSQL run beside it, where they cost less.
"""

import json
import shutil
from pathlib import Path

from tests.cluster.control_plane import HOST, HOST_NETWORK, LINK, STORAGE_CLASS
from tests.cluster.kubernetes import Cluster
from tests.cluster.node_images import PAUSE
from tests.cluster.sandbox import Sandbox
from tests.servers.machine import program, run
from tests.servers.server import START_TIMEOUT_S
from tests.servers.tools import debian, kubernetes

# The node is named by its address, as some clusters name theirs.
NODE = "10.90.0.2"
_POD_NETWORK = "10.91.0.0/24"
_VOLUMES = 16  # As many as node-init.sh makes.
_BOOT_TIMEOUT_S = 1800
_PACKAGES = (
    *("linux-image-cloud-amd64", "kmod", "procps", "iproute2", "iptables", "nftables", "conntrack"),
    *("containerd", "runc", "containernetworking-plugins"),
)
_FILES = {
    "etc/machine-id": "f" * 32,
    "etc/containerd/config.toml": f"""
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{PAUSE}"
disable_apparmor = true
cni.bin_dir = "/usr/lib/cni"
""",
    "etc/cni/net.d/pods.conflist": json.dumps(
        {
            "cniVersion": "1.0.0",
            "name": "pods",
            "plugins": [
                {
                    "type": "ptp",
                    "ipam": {
                        "type": "host-local",
                        "subnet": _POD_NETWORK,
                        "routes": [{"dst": "0.0.0.0/0"}],
                    },
                }
            ],
        }
    ),
    "etc/kubernetes/kubelet.json": json.dumps(
        {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "authentication": {"x509": {"clientCAFile": "/etc/kubernetes/ca.pem"}},
            "clusterDNS": [HOST],
            "clusterDomain": "cluster.local",
            "runtimeRequestTimeout": "10m",
            # A watch gets one second to begin, which a slow node misses, and its pod then waits.
            "configMapAndSecretChangeDetectionStrategy": "Get",
            "localStorageCapacityIsolation": False,
            # No image could be pulled again.
            "imageGCHighThresholdPercent": 100,
            # How soon a changed ConfigMap reaches a pod.
            "syncFrequency": "20s",
        }
    ),
}


def add_node(box: Sandbox, cluster: Cluster, images: Path) -> None:
    """`images` is an archive of all that the node can run, since it can pull nothing."""
    qemu = program("qemu-system-x86_64", install="the package qemu-system-x86")
    root = debian("debian-node", *_PACKAGES)
    _write_disk(box, root)
    (kernel,), (initrd,) = root.glob("boot/vmlinuz-*"), root.glob("boot/initrd.img-*")
    boot = "root=/dev/vda rw init=/sbin/node-init console=ttyS0 quiet panic=-1 net.ifnames=0"
    boot += f" mitigations=off apparmor=0 tsc=reliable HOST={HOST} NODE={NODE} PODS={_POD_NETWORK}"
    # Fine timers and zeroed pages are slow to emulate, and code that moves is translated again.
    boot += " highres=off nohz=off init_on_alloc=0 norandmaps"
    box.start(
        "node",
        # numpy needs x86-64-v2. The wider instructions of later models are slow to emulate.
        *(qemu, "-accel", "tcg,thread=multi,tb-size=1024", "-cpu", "Nehalem", "-smp", "2"),
        *("-m", "4G", "-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio"),
        *("-kernel", kernel, "-initrd", initrd, "-append", boot, "-device", "virtio-rng-pci"),
        *("-drive", "file=disk,format=raw,if=virtio,cache=unsafe"),
        *("-drive", f"file={images},format=raw,if=virtio,readonly=on"),
        *("-nic", f"tap,model=virtio-net-pci,ifname={LINK},script=no,downscript=no"),
    )
    box.run(program("ip", install="iproute2"), "route", "add", _POD_NETWORK, "via", NODE)
    flags = ("--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0")
    box.start("scheduler", kubernetes() / "kube-scheduler", *flags)
    _start_dns(box)
    cluster.apply(*_volumes())
    box.wait_for(
        lambda: (
            cluster.answers("wait", f"node/{NODE}", "--for=create", "--timeout=10s")
            and cluster.answers("wait", f"node/{NODE}", "--for=condition=Ready", "--timeout=10s")
        ),
        "the node",
        _BOOT_TIMEOUT_S,
    )


def start_postgres(box: Sandbox) -> str:
    """The URL of an empty database that pods can reach."""
    versions = tuple(sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True))
    initdb = Path(program("initdb", install="the package postgresql", also_in=versions))
    data = box.folder / "postgres"
    data.mkdir()
    shutil.chown(data, "nobody")
    as_nobody = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups")
    box.run(*as_nobody, initdb, "--no-sync", "--no-locale", "-EUTF8", "-Ufogbroker", data)
    rules = [f"host all all {network} trust\n" for network in (HOST_NETWORK, _POD_NETWORK)]
    (data / "pg_hba.conf").write_text("".join(rules))
    box.start(
        "postgres", *as_nobody, initdb.with_name("postgres"), "-D", data, "-h", HOST, "-k", ""
    )
    box.wait_for(lambda: "ready to accept" in box.log("postgres"), "PostgreSQL", START_TIMEOUT_S)
    return f"postgresql://fogbroker@{HOST}/postgres"


def _write_disk(box: Sandbox, root: Path) -> None:
    tree = box.folder / "tree"
    run("cp", "--archive", root, tree)
    for name, text in _FILES.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(text)
    for name in ("kubeconfig", "ca.pem"):
        shutil.copy(box.folder / name, tree / "etc/kubernetes")
    for name in ("kubelet", "kube-proxy"):
        shutil.copy(kubernetes() / name, tree / "usr/local/bin")
    shutil.copy(Path(__file__).with_name("node-init.sh"), tree / "usr/sbin/node-init")
    mke2fs = program("mke2fs", install="the package e2fsprogs")
    box.run(mke2fs, "-t", "ext4", "-d", tree, "disk", "16G")
    shutil.rmtree(tree)


def _start_dns(box: Sandbox) -> None:
    """It knows the cluster's names, and says at once that no other exists."""
    zones = {
        "cluster.local": "kubernetes {\nkubeconfig kubeconfig\n}",
        ".": "template ANY ANY {\nrcode NXDOMAIN\n}",
    }
    blocks = [f"{zone} {{\nbind {HOST}\n{source}\n}}\n" for zone, source in zones.items()]
    (box.folder / "Corefile").write_text("".join(blocks))
    box.start("dns", kubernetes() / "coredns")


def _volumes() -> list[dict]:
    """Folders on the node, which belong to root as new disks do."""
    here = {"key": "kubernetes.io/hostname", "operator": "In", "values": [NODE]}
    spec = {
        "storageClassName": STORAGE_CLASS,
        "capacity": {"storage": "5Gi"},
        "accessModes": ["ReadWriteOnce"],
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
    }
    return [
        {
            "apiVersion": "v1",
            "kind": "PersistentVolume",
            "metadata": {"name": f"volume-{number}"},
            "spec": spec | {"local": {"path": f"/volumes/{number}"}},
        }
        for number in range(1, _VOLUMES + 1)
    ]
