"""Credentials in a tracking URI are told from its address, and a folder holds none."""

import html
import json
import random
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import yaml
from support import write

from orchestrator.common.credentials import arguments_without_credentials, for_client, scrubbed, without_credentials
from orchestrator.common.yaml_text import to_yaml
from orchestrator.tracking.redaction import redacted
from orchestrator.tracking.trust import UnconfirmedStore, trusted_uri

FORMS = {
    "http://ann:s3cret@host:5000/mlflow": "http://host:5000/mlflow",
    "https://s3cret@host": "https://host",
    "https://s3cret/s3cret@host": "https://host",
    "https://s3cret:@host": "https://host",
    "http://ann:s3cret/a@s3cret#s3cret?x=y@host": "http://host",
    "http://ann:123/s3cret@host": "http://host",
    "http://ann:s3cret%40 s3cret@[::1]:80": "http://[::1]:80",
    "http://host:5000?token=s3cret@s3cret&x=1": "http://host:5000",
    "http://host/?anything=s3cret": "http://host/",
    "http://host#access_token=s3cret": "http://host",
    "ann:s3cret@host:5000": "host:5000",
    "postgresql+psycopg2://ann:s3cret@db/runs?sslmode=require": "postgresql+psycopg2://db/runs?sslmode=require",
    "postgresql://db/runs?user=ann@firm&password=s3cret&s3cret": "postgresql://db/runs",
    "mssql+pyodbc:///?odbc_connect=DRIVER={x};UID=ann;PWD=s3cret@s3cret": "mssql+pyodbc:///",
    "mssql+pyodbc:///?odbc_connect=UID%3Dann%3BPWD%3Ds3cret": "mssql+pyodbc:///",
    "sqlite+pysqlcipher://:s3cret@/runs.db": "sqlite+pysqlcipher:///runs.db",
    "sqlite:///runs.db?password=s3cret": "sqlite:///runs.db",
}
PLAIN = ["sqlite:///a@b/#1.db", "databricks", "databricks://scope:prefix", "https://hub.org/user/a@b.org/proxy", "a@b"]


def files_with(secret, folder="."):
    return [str(path) for path in Path(folder).rglob("*") if path.is_file() and secret.encode() in path.read_bytes()]


@pytest.mark.parametrize(("uri", "public"), [*FORMS.items(), *zip(PLAIN, PLAIN, strict=True)])
def test_only_the_address_is_kept(uri, public):
    assert without_credentials(uri) == without_credentials(public) == public
    assert scrubbed(f"At {uri}, it failed", uri) == f"At {public}, it failed"
    typed = [f"tracking.uri={uri}", f"+upstream.tracking.uri='{uri}'", f"tracking={{uri: '{uri}', max_runs: 1}}"]
    assert arguments_without_credentials(typed) == [each.replace(uri, public) for each in typed]
    assert arguments_without_credentials([f"params.source={uri}"]) == [f"params.source={uri}"]


def test_any_password_reaches_the_client_as_typed():
    rng = random.Random(1)
    for _ in range(2000):
        password = "".join(rng.choices("xy1/@#?:;&=%. é'[", k=rng.randint(1, 9))).replace("%11", "%")
        uri = f"https://ann:{password}@host.org:5000/mlflow"
        parts = urlsplit(for_client(uri)[0])
        assert (parts.username, unquote(parts.password), parts.hostname) == ("ann", password, "host.org"), uri
        assert without_credentials(uri) == "https://host.org:5000/mlflow"
    assert for_client("http://ann:***@host") == ("http://host", None)
    assert for_client("http://ann:a%40b@host") == ("http://ann:a%40b@host", None)


@pytest.mark.parametrize("source", ["MLFLOW_TRACKING_TOKEN", "MLFLOW_TRACKING_AUTH", ".netrc", ".mlflow/credentials"])
def test_a_folders_server_needs_confirming_wherever_credentials_are_kept(source, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert trusted_uri("http://ann:***@host") == "http://host"
    for uri in ("databricks", "postgresql://db/runs"):
        with pytest.raises(UnconfirmedStore):
            trusted_uri(uri)
    if source.startswith("."):
        write(source, "default login ann password s3cret")
    else:
        monkeypatch.setenv(source, "s3cret")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://another")
    with pytest.raises(UnconfirmedStore, match="uri=http://host or MLFLOW_TRACKING_URI"):
        trusted_uri("http://host")
    assert trusted_uri("sqlite:///runs.db") == "sqlite:///runs.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://ann:s3cret@host/")
    assert trusted_uri("http://host") == "http://ann:s3cret@host/"


def test_no_stage_stores_credentials_and_the_command_can_be_repeated(cli):
    models = "def first(rng):\n    return {'x': VALUE}\ndef last(rng, x=0.0):\n    return {'y': x}"
    write("m.py", models)
    write("e.yaml", "model: m.py:last\nupstream: {model: 'm.py:first', replications: 3}\ninputs: {x: x}")
    uri = "http://ann:s3cret/s3cret@127.0.0.1:9?token=s3cret"
    command = ["run", "e.yaml", "output=out", "workers=0", "replications=3", "tracking.enabled=false", "report=false"]
    command += [f"tracking.uri={uri}", f"upstream.tracking.uri={uri}", "upstream.tracking.enabled=false"]
    assert cli(*command).status != 0
    stored = json.loads(Path("out/manifest.json").read_text())["command"]["arguments"]
    assert "tracking.uri=http://127.0.0.1:9" in stored
    assert files_with("s3cret") == []
    write("m.py", models.replace("VALUE", "rng.random()"))
    for arguments in (["resume", "out"], command, command):
        reply = cli(*arguments)
        assert reply.status == 0, reply.err
        assert files_with("s3cret") == []
    for arguments in (["out"], [f"tracking.uri={uri}"]):
        assert cli("ui", *arguments).out == "The runs are on the MLflow server at http://127.0.0.1:9\n"
    for arguments in (["run", "http://ann:s3cret@host"], ["ui", "http://ann:s3cret@host"], ["track", "out", uri]):
        reply = cli(*arguments)
        assert (reply.status, "s3cret" in reply.err) == (2, False), reply.err


def test_the_printed_config_has_no_credentials(cli):
    shown = cli("run", "experiment=pascal", "tracking.uri='http://user:hunter2@localhost:1'", "--cfg", "job").out
    assert "http://localhost:1" in shown
    assert "hunter2" not in shown


def test_a_script_is_stored_without_its_credentials(cli):
    script = """
        from orchestrator import run
        def model(rng):
            return {"x": rng.random()}
        if __name__ == "__main__":
            tracking = {"uri": "http://ann:s3cret@127.0.0.1:9", "enabled": False}
            run(model, output="out", replications=3, workers=0, report=False, tracking=tracking)
    """
    subprocess.run([sys.executable, write("script.py", script)], check=True, timeout=120)
    assert Path("out/model.pkl").exists()
    assert files_with("s3cret", "out") == []
    assert cli("resume", "out", "replications=5").status == 0


@pytest.mark.parametrize(("uri", "public"), FORMS.items())
def test_what_the_first_release_left_in_a_folder_is_not_uploaded(uri, public):
    def config(uri):
        tracking = {"enabled": True, "uri": uri, "experiment": None}
        stage = {"tracking.uri": uri, "upstream": {"tracking": {"uri": uri}}}
        return {"params": {"uri": "s3://bucket/file?part=2"}, "upstream": stage, "tracking": tracking}

    text = to_yaml(config(uri))
    Path("config.yaml").write_text(text)
    Path("report.html").write_text(f"<details><summary>Config</summary><pre>{html.escape(text)}</pre></details>")
    with redacted(Path("config.yaml")) as copy, redacted(Path("report.html")) as page:
        assert (copy.name, page.name) == ("config.yaml", "report.html")
        assert yaml.safe_load(copy.read_text()) == config(public)
        assert html.escape(copy.read_text()) in page.read_text()
    assert Path("config.yaml").read_text() == text
