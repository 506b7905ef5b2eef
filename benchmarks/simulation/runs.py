"""Runs by task and setting, each kept on disk under the version of the code that decides its result."""

from safetensors.torch import load_file, save_file

from benchmarks.simulation.lockstep import Setting, train
from benchmarks.simulation.tasks import TASKS
from benchmarks.testbed.records import Records, code_version

DDP = Setting()
SOURCES = ("lockstep", "models", "optimizers", "tasks")


class SimulatedRuns:
    def __init__(self, folder):
        self._records = Records(folder)
        self._version = code_version(*(f"benchmarks/simulation/{name}.py" for name in SOURCES))
        self._rule = code_version("runtime/hetpipe/merging/isotropic.py", "runtime/hetpipe/merging/decay.py")
        self._codec = code_version("runtime/hetpipe/merging/codec.py")

    def quality(self, task, setting=DDP, seed=0, rate=None):
        """The held-out loss and accuracy, by default at DDP's best learning rate."""
        rate = rate or self.best_rate(task)
        versions = [self._version, setting.reshaped and self._rule, setting.compression != "none" and self._codec]
        key = [versions, task, setting._asdict(), rate, seed]
        return self._records.get(key, lambda: self._train(task, setting, rate, seed)[1])

    def best_rate(self, task):
        """DDP's, from a grid of doublings that is widened until the best has a worse one on both sides."""
        best, losses = TASKS[task].first_rate, {}
        while missing := {best / 2, best, best * 2} - set(losses):
            losses |= {rate: self.quality(task, rate=rate)["loss"] for rate in sorted(missing)}
            best = min(sorted(losses), key=losses.get)
        return best

    def _train(self, task, setting, rate, seed):
        base = TASKS[task].base
        return train(TASKS[task], setting, rate, seed, base and self._pretrained(base))

    def _pretrained(self, task):
        path = self._records.folder / f"{task}-{self._version}.safetensors"
        if not path.exists():
            weights, _ = self._train(task, DDP, TASKS[task].first_rate, 0)
            save_file({name: weight.clone() for name, weight in weights.items()}, path)
        return load_file(path)
