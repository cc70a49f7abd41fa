import subprocess
import sys

import jsonschema_rs

from tests.service.api.radio import ok, sound_users


def operations(document):
    return [
        (path, method, entry) for path, item in document["paths"].items() for method, entry in item.items()
    ]


def test_every_media_type_is_described(http):
    paths = ok(http.get("/openapi.json"))["paths"]
    bodies = paths["/sounding"]["post"]["requestBody"]["content"]
    assert {"application/json", "application/x-npy", "application/x-fapi-srs"} <= set(bodies)
    for path in ("/precoder", "/precoders"):
        responses = paths[path]["get"]["responses"]
        assert set(responses["200"]["content"]) == {"application/json", "application/x-npy"}
        assert set(responses["422"]["content"]) == {"application/problem+json"}


def test_every_route_has_a_summary_of_its_own(http):
    automatic = [
        f"{method} {path}"
        for path, method, entry in operations(ok(http.get("/openapi.json")))
        if entry["summary"] == entry["operationId"].replace("_", " ").title()
    ]
    assert automatic == []


def test_the_examples_work_in_order_and_fit_their_schemas(http):
    document = ok(http.get("/openapi.json"))

    def check(schema, value):
        jsonschema_rs.validate(schema | {"components": document["components"]}, value)

    for path, method, operation in sorted(operations(document), key=lambda entry: entry[1] == "delete"):
        given = {"path": {}, "query": {}}
        for parameter in operation.get("parameters", ()):
            if parameter.get("required"):
                given[parameter["in"]][parameter["name"]] = parameter["example"]
            elif "default" in parameter["schema"]:  # which the docs page fills in and sends
                given["query"][parameter["name"]] = parameter["schema"]["default"]
        media = operation.get("requestBody", {}).get("content", {}).get("application/json")
        bodies = [example["value"] for example in media["examples"].values()] if media else [None]
        assert bodies, path
        for body in bodies:
            response = http.request(method, path.format(**given["path"]), params=given["query"], json=body)
            assert response.is_success, (path, response.text)
            if media:
                check(media["schema"], body)
            answers = operation["responses"][str(response.status_code)].get("content", {})
            if "application/json" in answers:
                check(answers["application/json"]["schema"], response.json())


def test_schemathesis_finds_no_500_and_no_answer_outside_the_schema(start_server, tmp_path):
    server = start_server(max_work_s=1)
    sound_users(server.http, 3)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{server.url}/openapi.json",
        "--checks",
        checks,
    ]
    command += ["--phases", "examples,coverage,fuzzing", "--max-examples", "10", "--seed", "1"]
    command += ["--suppress-health-check", "all", "--no-shrink"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
    assert '"level":"error"' not in server.log()
