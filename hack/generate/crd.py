"""The HetPipeJob's CustomResourceDefinition."""

from collections.abc import Iterator

from hack.generate.schema import Schema, structural_schema
from hetpipe_core.api.job import (
    EDITABLE_ALWAYS,
    EDITABLE_UNTIL_FINISHED,
    EDITABLE_WHILE_SUSPENDED,
    GROUP,
    KIND,
    PLURAL,
    VERSION,
    Job,
    JobSpec,
)
from hetpipe_core.api.status import JobStatus
from hetpipe_core.api.text_fields import PATH_ON_CLAIM

RULES = "x-kubernetes-validations"

# The first two and that on devices mirror the model's validators; tests/deploy/test_crd.py holds both to one list.
_SPEC_RULES = [
    {
        "rule": "!(has(self.epochs) && has(self.minibatches))",
        "message": "give epochs or minibatches, not both",
        "fieldPath": ".minibatches",
    },
    {
        "rule": "!has(self.sync.waveLength) || !has(self.plan.inFlight) || self.sync.waveLength >= self.plan.inFlight",
        "message": "must be at least plan.inFlight",
        "fieldPath": ".sync.waveLength",
    },
    {
        "rule": (
            "!has(self.checkpoint.resumeFrom) || self.checkpoint.resumeFrom.contains('://')"
            " || (has(self.output) && has(self.output.claimName))"
        ),
        "message": "is no URL, so spec.output must be set to the claim that has this path",
        "fieldPath": ".checkpoint.resumeFrom",
    },
]
_DEVICE_RULES = [
    {"rule": "!has(self.max) || self.min <= self.max", "message": "must not exceed max", "fieldPath": ".min"},
    {
        "rule": "!has(self.stagesPerCard)",
        "message": "is only for hetpipe run, since each stage's pod takes a whole card; leave it out",
        "fieldPath": ".stagesPerCard",
    },
]
_OUTPUT_RULES = [
    {"rule": "has(self.claimName) || has(self.url)", "message": "give claimName or url", "fieldPath": ".claimName"},
    {"rule": "!(has(self.claimName) && has(self.url))", "message": "give claimName or url, not both"},
    {
        "rule": "!has(self.path) || has(self.claimName)",
        "message": "is a folder on a claim, so it needs claimName; a url names its folder itself",
        "fieldPath": ".path",
    },
]

_COLUMNS = [
    ("Phase", "string", "phase", 0),
    ("Workers", "integer", "workers", 0),
    ("GPUs", "integer", "gpus", 0),
    ("Progress", "string", "progress", 0),
    ("Loss", "number", "loss", 0),
    ("Samples/s", "number", "samplesPerSecond", 0),
    ("Eval loss", "number", "evalLoss", 0),
    ("Time left", "string", "timeLeft", 0),
    ("Waiting", "string", "waiting", 0),
    ("Seconds left", "integer", "secondsLeft", 1),
    ("Restarts", "integer", "restarts", 1),
    ("Message", "string", "message", 1),
]


def spec_schema() -> Schema:
    spec = structural_schema(JobSpec, defaults=True)
    fields = spec["properties"]
    fields["args"]["default"] = {}
    fields["devices"][RULES] = _DEVICE_RULES
    fields["output"][RULES] = _OUTPUT_RULES
    fields["checkpoint"]["properties"]["resumeFrom"][RULES] = [PATH_ON_CLAIM.cel_rule()]
    spec[RULES] = [*_SPEC_RULES, *_edit_rules(fields)]
    return {"description": Job.model_fields["spec"].description} | spec


def status_schema() -> Schema:
    status = structural_schema(JobStatus, defaults=False)
    status["properties"]["conditions"] |= {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    return {"description": "What the operator knows about the job. Nobody else writes it."} | status


def _edit_rules(fields: Schema) -> Iterator[dict[str, str]]:
    """These stand on the spec, because a rule on a field does not run when the field is added or removed."""
    for name, field in fields.items():
        if name in (*EDITABLE_ALWAYS, *EDITABLE_UNTIL_FINISHED):
            continue
        paths, message = [name], "cannot change"
        if any(path.startswith(f"{name}.") for path in EDITABLE_UNTIL_FINISHED):
            paths = [f"{name}.{part}" for part in field["properties"]]
            paths = [path for path in paths if path not in EDITABLE_UNTIL_FINISHED]
            message = "cannot change, apart from its timing"
        rule = " && ".join(map(_unchanged, paths))
        if name in EDITABLE_WHILE_SUSPENDED:
            rule, message = f"self.suspend || oldSelf.suspend || {rule}", "can change only while spec.suspend is true"
        yield _refusal(name, rule, message)


def _finished_rules() -> Iterator[dict[str, str]]:
    """These stand on the whole job, because they read its status."""
    unfinished = "!has(oldSelf.status) || !has(oldSelf.status.completionTime)"
    for name in EDITABLE_UNTIL_FINISHED:
        path = f"spec.{name}"
        yield _refusal(path, f"{unfinished} || {_unchanged(path)}", "cannot change once the job has ended")


def _unchanged(path: str) -> str:
    new, old = f"self.{path}", f"oldSelf.{path}"  # the shorter `self.?a == oldSelf.?a` exceeds the cost budget
    return f"(has({new}) ? has({old}) && {new} == {old} : !has({old}))"


def _refusal(path: str, rule: str, message: str) -> dict[str, str]:
    advice = "A new job can go on from this one's output with checkpoint.resumeFrom"
    return {"rule": rule, "message": f"{message}. {advice}", "fieldPath": f".{path}", "reason": "FieldValueForbidden"}


def definition() -> Schema:
    columns = [
        {"name": title, "type": kind, "jsonPath": f".status.{field}", "priority": wide}
        for title, kind, field, wide in _COLUMNS
    ]
    columns.append({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp", "priority": 0})
    schema = {
        "description": Job.__doc__,
        "type": "object",
        "required": ["spec"],
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": spec_schema(),
            "status": status_schema(),
        },
        RULES: list(_finished_rules()),
    }
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": sorted(columns, key=lambda column: column["priority"] == 1),
        "schema": {"openAPIV3Schema": schema},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{PLURAL}.{GROUP}", "annotations": {"helm.sh/resource-policy": "keep"}},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {"kind": KIND, "plural": PLURAL, "singular": KIND.lower(), "shortNames": ["hpj"]},
            "versions": [version],
        },
    }
