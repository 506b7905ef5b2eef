"""The job as its objects refer to it."""

from typing import NamedTuple

from hetpipe_core.api.job import GROUP, KIND, VERSION
from hetpipe_core.kube_api import Object
from hetpipe_operator import labels


class Owner(NamedTuple):
    """Gives each object of a job its name, its labels and its owner reference."""

    namespace: str
    name: str
    uid: str

    @property
    def base(self) -> str:
        return labels.base_name(self.name, self.uid)

    def name_of(self, attempt: int, part: str) -> str:
        return f"{self.base}-{attempt}-{part}"

    def selector(self, attempt: int | None = None) -> dict[str, str]:
        return {labels.JOB_UID: self.uid} | ({} if attempt is None else {labels.ATTEMPT: str(attempt)})

    def marks(self, attempt: int | None = None) -> Object:
        return {
            "labels": labels.MANAGED_BY | {labels.JOB: labels.job_label(self.name)} | self.selector(attempt),
            "annotations": {labels.JOB_NAME_ANNOTATION: self.name},
        }

    def reference(self) -> Object:
        return {"apiVersion": f"{GROUP}/{VERSION}", "kind": KIND, "name": self.name, "uid": self.uid}

    def metadata(self, name: str, attempt: int | None = None) -> Object:
        """The garbage collector removes whatever has this, so a job needs no finalizer."""
        return self.marks(attempt) | {"name": name, "ownerReferences": [self.reference() | {"controller": True}]}
