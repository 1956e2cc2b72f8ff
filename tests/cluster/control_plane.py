"""A real Kubernetes control plane on loopback, and the real helm. There is no kubelet, so no pod runs."""

import json
import os
import secrets
import subprocess
from contextlib import ExitStack
from pathlib import Path

import trustme
import yaml

from tests.support.servers import _Process, free_port, require, wait_for
from tests.support.shipped import ROOT

CHART = ROOT / "helm/kpi-sidecar"
EXAMPLES = {path.stem: yaml.safe_load(path.read_text()) for path in sorted((CHART / "examples").iterdir())}


class Refused(Exception):
    """What a tool said when it failed."""


def run(tool, *arguments, given=None, kubeconfig=os.devnull) -> str:
    """It sees no cluster but that of `kubeconfig`, whatever the user's own settings are."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("HELM_", "KUBE"))}
    done = subprocess.run(
        [require(tool), *map(str, arguments)],
        input=None if given is None else json.dumps(given),
        env=inherited | {"KUBECONFIG": str(kubeconfig)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise Refused(done.stdout + done.stderr)
    return done.stdout


class Etcd(_Process):
    ready_path = "/health"

    def command(self):
        peer = f"http://127.0.0.1:{free_port()}"
        return [
            require("etcd"),
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
            "--unsafe-no-fsync",
        ]


class ApiServer(_Process):
    ready_path = "/readyz"

    def __init__(self, folder: Path, etcd: Etcd):
        super().__init__(folder)
        self._etcd, self.port, token = etcd, free_port(), secrets.token_hex()
        (self.folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        trustme.CA().private_key_pem.write_to_path(self.folder / "accounts.pem")
        cluster = {"server": self.url, "insecure-skip-tls-verify": True}
        self.kubeconfig = self._write(
            "kubeconfig",
            {
                "apiVersion": "v1",
                "kind": "Config",
                "current-context": "test",
                "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
                "clusters": [{"name": "test", "cluster": cluster}],
                "users": [{"name": "admin", "user": {"token": token}}],
            },
        )
        self.kubeconfig.chmod(0o600)

    @property
    def url(self):
        return f"https://127.0.0.1:{self.port}"

    def command(self):
        return [
            require("kube-apiserver"),
            f"--etcd-servers={self._etcd.url}",
            f"--secure-port={self.port}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--cert-dir=.",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--service-account-issuer=test",
            "--service-account-key-file=accounts.pem",
            "--service-account-signing-key-file=accounts.pem",
        ]


class Controllers(_Process):
    """Those that turn a StatefulSet into pods and claims, and remove the pods with it."""

    def __init__(self, folder: Path, api: ApiServer):
        super().__init__(folder)
        self._api = api

    def _is_ready(self):
        return "default" in run("kubectl", "get", "serviceaccounts", kubeconfig=self._api.kubeconfig)

    def command(self):
        return [
            require("kube-controller-manager"),
            f"--kubeconfig={self._api.kubeconfig}",
            "--controllers=statefulset,serviceaccount,garbagecollector",
            "--leader-elect=false",
            "--secure-port=0",
        ]


def start_cluster(folder: Path, stack: ExitStack) -> Path:
    """Its kubeconfig. It knows the Prometheus operator's kinds, though not their fields."""
    api = stack.enter_context(ApiServer(folder, stack.enter_context(Etcd(folder))))
    for kind in ("ServiceMonitor", "PrometheusRule"):
        run("kubectl", "create", "-f", "-", given=_definition(kind), kubeconfig=api.kubeconfig)
    stack.enter_context(Controllers(folder, api))
    return api.kubeconfig


def _definition(kind: str) -> dict:
    plural = f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.monitoring.coreos.com"},
        "spec": {
            "group": "monitoring.coreos.com",
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": "v1", "served": True, "storage": True, "schema": schema}],
        },
    }


class Namespace:
    """It admits only pods that meet the `restricted` Pod Security level."""

    def __init__(self, kubeconfig: Path):
        self._kubeconfig, self.name = kubeconfig, f"test-{secrets.token_hex(4)}"
        metadata = {"name": self.name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
        self.kubectl(
            "create", "-f", "-", given={"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}
        )

    def kubectl(self, *arguments, given=None) -> str:
        return run("kubectl", "-n", self.name, *arguments, given=given, kubeconfig=self._kubeconfig)

    def helm(self, *arguments, given=None) -> str:
        return run("helm", "-n", self.name, *arguments, given=given, kubeconfig=self._kubeconfig)

    def apply(self, values, *flags, release="t", chart=CHART) -> str:
        """Installs or upgrades, and gives what helm printed."""
        return self.helm("upgrade", "--install", release, chart, "-f", "-", *flags, given=values)

    def get(self, kinds: str) -> list[dict]:
        return json.loads(self.kubectl("get", kinds, "-o", "json"))["items"]

    def pods(self, count: int) -> list[dict]:
        """Waits until that many have been admitted."""
        wait_for(lambda: len(self.get("pods")) == count, f"{count} pods")
        return self.get("pods")
