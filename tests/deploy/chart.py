"""Rendering the chart, in each of the shapes that it supports."""

import functools
import json
import tempfile

import yaml

from tests.servers.machine import CHECKOUT, run
from tests.servers.tools import helm

CHART = CHECKOUT / "helm"
NAMESPACE = "fog"
CUSTOM_KINDS = ("ServiceMonitor", "PrometheusRule")

_CREDENTIALS = {
    "username": "broker",
    "passwordSecret": {"name": "login"},
    "caSecret": {"name": "authority"},
    "certificateSecret": {"name": "identity"},
}
_KAFKA = {"bootstrapServers": "kafka:9093", "tls": True, "sasl": "SCRAM-SHA-512", **_CREDENTIALS}

SHAPES = {
    "default": {},
    "own-mqtt": {"mqtt": {"url": "mqtts://mqtt:8883", **_CREDENTIALS}},
    "kafka-only": {"mosquitto": {"enabled": False}, "kafka": {"bootstrapServers": "kafka:9092"}},
    "replicas": {
        "replicaCount": 3,
        "kafka": _KAFKA,
        "postgresql": {
            "urlSecret": {"name": "database", "key": "uri"},
            "passwordSecret": {"name": "database"},
            "caSecret": {"name": "authority"},
        },
        "fognode": {"enabled": True, "config": 'region = "example"', "transport": "kafka"},
        "networkPolicy": {"egress": [{"ports": [{"port": 5432}, {"port": 9093}]}]},
    },
    "monitored": {
        "monitoring": {
            part: {"enabled": True, "labels": {"release": "monitoring"}}
            for part in ("serviceMonitor", "rules", "dashboard")
        },
        "loadTest": {"enabled": True, "rate": "100/s", "region": "example"},
    },
    "customised": {
        "fullnameOverride": "a-very-long-name-" * 5,
        "imagePullSecrets": [{"name": "registry"}],
        "persistence": {"storageClass": "fast"},
        "podSecurityContext": {"runAsUser": None, "runAsGroup": None, "fsGroup": None},
        "podLabels": {"team": "edge"},
        "extraEnv": [{"name": "TZ", "value": "UTC"}],
        "priorityClassName": "high",
        "nodeSelector": {"site": "plant"},
        "tolerations": [{"operator": "Exists"}],
        "mosquitto": {"passwordSecret": {"name": "login"}, "service": {"type": "LoadBalancer"}},
        "networkPolicy": {"mqttFrom": [{"namespaceSelector": {}}]},
        "loadTest": {"enabled": True},
    },
    "maintenance": {"maintenance": True, "persistence": {"existingClaim": "restored"}},
}


def run_helm(values, *words):
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(values, file)
        file.flush()
        return run(helm(), *words, CHART, "--values", file.name, "--namespace", NAMESPACE)


def render(values):
    manifests = yaml.load_all(run_helm(values, "template", "plant"), yaml.CSafeLoader)
    return [manifest for manifest in manifests if manifest]


@functools.cache
def render_shape(name):
    return render(SHAPES[name])


def of_kind(manifests, *kinds):
    return [manifest for manifest in manifests if manifest["kind"] in kinds]


def one(manifests, kind, component="broker"):
    (found,) = [
        manifest
        for manifest in of_kind(manifests, kind)
        if manifest["metadata"]["labels"]["app.kubernetes.io/component"] == component
    ]
    return found


def pods(manifests):
    owners = of_kind(manifests, "Deployment", "DaemonSet", "Job")
    templates = [owner["spec"]["template"] for owner in owners]
    return templates + of_kind(manifests, "Pod")


def containers(pod):
    return pod["spec"].get("initContainers", []) + pod["spec"]["containers"]


def selected(labels, candidates):
    return [each for each in candidates if labels.items() <= each["metadata"]["labels"].items()]
