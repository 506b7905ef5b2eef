"""Every generated file, by its path in the repository."""

import json

import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from hack.generate.crd import definition
from hack.generate.dashboards import fleet_dashboard, job_dashboard
from hack.generate.reference import reference_page


def generated_files() -> dict[str, str]:
    crd = "# Written by `make generate` from core/hetpipe_core/api/job.py and status.py.\n"
    crd += yaml.safe_dump(definition(), sort_keys=False, width=120, allow_unicode=True)
    return {
        "crds/hetpipejobs.yaml": crd,
        "charts/hetpipe/files/crd.yaml": crd,
        "docs/job.md": reference_page(),
        "charts/hetpipe/files/dashboard-job.json": _json(job_dashboard()),
        "charts/hetpipe/files/dashboard-fleet.json": _json(fleet_dashboard()),
    }


def _json(dashboard: object) -> str:
    return json.dumps(dashboard, cls=JSONEncoder, indent=2, sort_keys=True) + "\n"
