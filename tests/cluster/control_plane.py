"""A real API server, with etcd and the controllers, in a sandbox."""

import base64
import json

import trustme

from tests.cluster.kubernetes import Cluster
from tests.cluster.sandbox import Sandbox
from tests.servers.machine import program
from tests.servers.server import START_TIMEOUT_S
from tests.servers.tools import kubernetes

# These addresses exist only in the sandbox.
HOST, HOST_NETWORK = "10.90.0.1", "10.90.0.0/24"
SERVICE_NETWORK = "10.92.0.0/24"
LINK = "node0"
STORAGE_CLASS = "local"
_DEFAULT_STORAGE = {
    "apiVersion": "storage.k8s.io/v1",
    "kind": "StorageClass",
    "metadata": {
        "name": STORAGE_CLASS,
        "annotations": {"storageclass.kubernetes.io/is-default-class": "true"},
    },
    "provisioner": "kubernetes.io/no-provisioner",
    "volumeBindingMode": "WaitForFirstConsumer",
}


def start_control_plane(box: Sandbox) -> Cluster:
    programs, ip = kubernetes(), program("ip", install="the package iproute2")
    # The API server will not advertise a loopback address. A node plugs into this link.
    box.run(ip, "tuntap", "add", LINK, "mode", "tap")
    box.run(ip, "address", "add", f"{HOST}/24", "dev", LINK)
    box.run(ip, "link", "set", LINK, "up")
    _write_credentials(box)
    cluster = Cluster(box.folder / "kubeconfig", programs / "kubectl", box.enter)

    box.start("etcd", programs / "etcd", "--data-dir=etcd", "--unsafe-no-fsync")
    box.start(
        "api-server",
        programs / "kube-apiserver",
        *(f"--advertise-address={HOST}", f"--bind-address={HOST}", "--cert-dir=."),
        *("--etcd-servers=http://127.0.0.1:2379", f"--service-cluster-ip-range={SERVICE_NETWORK}"),
        *("--tls-cert-file=server.pem", "--tls-private-key-file=server.pem"),
        *("--client-ca-file=ca.pem", "--authorization-mode=RBAC"),
        *("--kubelet-client-certificate=admin.pem", "--kubelet-client-key=admin.pem"),
        "--kubelet-preferred-address-types=InternalIP",
        "--service-account-issuer=https://kubernetes.default.svc",
        *("--service-account-key-file=tokens.pem", "--service-account-signing-key-file=tokens.pem"),
    )
    box.wait_for(lambda: cluster.answers("get", "--raw=/readyz"), "the API", START_TIMEOUT_S)
    box.start(
        "controllers",
        programs / "kube-controller-manager",
        *("--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0"),
        *("--service-account-private-key-file=tokens.pem", "--root-ca-file=ca.pem"),
        f"--flex-volume-plugin-dir={box.folder}/plugins",
        # An emulated node on a busy machine misses heartbeats.
        "--node-monitor-grace-period=10m",
    )
    box.wait_for(
        lambda: cluster.answers("get", "serviceaccount/default"), "controllers", START_TIMEOUT_S
    )
    cluster.apply(_DEFAULT_STORAGE)
    return cluster


def _write_credentials(box: Sandbox) -> None:
    authority = trustme.CA()
    admin = authority.issue_cert("admin", common_name="admin", organization_name="system:masters")
    files = {
        "ca.pem": authority.cert_pem.bytes(),
        "admin.pem": admin.private_key_and_cert_chain_pem.bytes(),
        "server.pem": authority.issue_cert(HOST).private_key_and_cert_chain_pem.bytes(),
        "tokens.pem": authority.issue_cert(HOST).private_key_pem.bytes(),
    }
    ca, login = (base64.b64encode(files[name]).decode() for name in ("ca.pem", "admin.pem"))
    server = {"server": f"https://{HOST}:6443", "certificate-authority-data": ca}
    user = {"client-certificate-data": login, "client-key-data": login}
    kubeconfig = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "tests", "cluster": server}],
        "users": [{"name": "tests", "user": user}],
        "contexts": [{"name": "tests", "context": {"cluster": "tests", "user": "tests"}}],
        "current-context": "tests",
    }
    for name, content in (files | {"kubeconfig": json.dumps(kubeconfig).encode()}).items():
        (box.folder / name).touch(0o600)
        (box.folder / name).write_bytes(content)
