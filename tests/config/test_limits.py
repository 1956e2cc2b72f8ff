"""Past each limit comes a clear refusal, from a process with a cap on its memory and CPU time."""

import itertools
import json
import os
import subprocess
import sys
import zlib

from tests.support.servers import Reply, ScriptedServer

HEAD = "prometheus: {url: 'http://127.0.0.1:9090'}\n"
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from sidecar._cli import main
for arguments in json.loads(sys.argv.pop()):
    sys.argv[1:] = arguments
    try:
        main()
    except SystemExit as stopped:
        print(f"exit {stopped.code}", end="\\f", flush=True)
"""


def refusals(commands: list[list]) -> list[str]:
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, json.dumps(commands, default=str)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    *said, rest = done.stdout.split("\f")
    assert (done.returncode, rest) == (0, "") and all(each.endswith("exit 1") for each in said)
    return said


def gzipped(start: bytes, filler: bytes, mebibytes: int, end: bytes = b"") -> Reply:
    packer, block = zlib.compressobj(1, wbits=31), filler * (2**20 // len(filler))
    body = b"".join(map(packer.compress, [start, *itertools.repeat(block, mebibytes), end])) + packer.flush()
    return Reply(body=body, headers={"Content-Encoding": "gzip"})


def test_files_and_replies_past_the_limits(write_config, start):
    aliases = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))
    for number in range(1001):
        write_config("kpis: []", f"many/{number}.yml")
    files = {
        "larger than 4 MiB": "#" * 5_000_000,
        "nested more than 16": "a: " + "[" * 1_000_000,
        "aliases are not read": aliases,
        "more than 250000 values": "a: [" + "1," * 1_000_000 + "]",
        "there are more than 10000": HEAD + "kpis:\n" + "- {name: a, query: up}\n" * 10_001,
        "longer than 65536": HEAD + f"kpis: [{{name: a, query: {'x' * 70_000}}}]",
        "is not closed": HEAD + "kpis:\n- name: a\n  query: a" + '"\\' * 30_000,
        "there are more faults": HEAD + "".join(f"key{n}: 1\n" for n in range(100_000)),
        "more than 1000 files": HEAD + "kpi_files: many/*.yml",
    }
    cases = {
        words: ["check", "--offline", "--config", write_config(text, f"{number}.yml")]
        for number, (words, text) in enumerate(files.items())
    }

    result = b'{"status":"success","data":{"resultType":"matrix","result":['
    endless = gzipped(b"", b" ", 200)
    replies = {
        "larger than 128 MiB": ("prometheus", endless),
        "too many to read": ("prometheus", gzipped(result, b'{"metric":{}},', 15, b'{"metric":{}}]}}')),
        "not the query API's": (
            "prometheus",
            gzipped(result + b'{"metric":{},"values":[', b"[0,0],", 60, b"[0,0]]}]}}"),
        ),
        "sent over 64 MiB": ("grafana", endless),
        "annotations to read": ("grafana", gzipped(b"[", b'{"id":1},', 60, b'{"id":1}]')),
    }
    quiet = start(ScriptedServer(lambda _: Reply(body=result + b"]}}")))
    for number, (words, (which, reply)) in enumerate(replies.items()):
        server = start(ScriptedServer(lambda _, reply=reply: reply))
        config = {"prometheus": {"url": quiet.url}, which: {"url": server.url, "timeout": "5m"}}
        cases[words] = ["check", "--config", write_config(config, f"reply{number}.yml")]

    rows = write_config("kpi,kind,start\n" + "a,normal,1790000000\n" * 100_001, "rows.csv")
    with (huge := write_config("", "huge.csv")).open("wb") as file:
        file.truncate(2**32)
    for words, path in (("more than 100000 labels", rows), ("larger than 64 MiB", huge)):
        cases[words] = ["labels", "import", path, "--config", write_config(HEAD)]

    for words, said in zip(cases, refusals(list(cases.values())), strict=True):
        assert words in said
