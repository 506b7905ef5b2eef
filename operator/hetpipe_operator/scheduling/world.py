"""What all reconciles share."""

from typing import NamedTuple

from hetpipe_core.kube_api import Api
from hetpipe_operator.profiling.cache import Cache
from hetpipe_operator.scheduling.preflight import DryRuns
from hetpipe_operator.scheduling.queue import AdmissionQueue
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings


class World(NamedTuple):
    settings: Settings
    api: Api
    cluster: Cluster
    queue: AdmissionQueue
    cache: Cache
    dry_runs: DryRuns
