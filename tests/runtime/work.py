"""Tasks that other processes can import, and executors that note what they are sent."""

import os
import pickle
from concurrent.futures import ProcessPoolExecutor

import bmnet


class Model:
    def __init__(self, factor=3):
        self.factor, self.ballast = factor, bytes(100_000)


def multiply(model, task):
    return model.factor * task


def fail_at_three(model, task):
    if task == 3:
        raise ZeroDivisionError("task three")
    return task


def die(model, task):
    os._exit(1)


def cases():
    """name: a model, and a method for any executor, that together make many tasks."""
    return {
        "exact": (
            bmnet.DBM([20, 20, 20], seed=0),
            lambda executor: bmnet.Exact(max_bytes=2**22, executor=executor),
        ),
        "enumerate": (
            bmnet.RBM(64, 22, seed=0),
            lambda executor: bmnet.Enumerate(executor=executor),
        ),
        "ais": (
            bmnet.RBM(30, 20, seed=0),
            lambda executor: bmnet.AIS(steps=200, chains=1280, seed=5, executor=executor),
        ),
    }


class WatchedClient:
    """A real Dask client, with a record of the models and the tasks submitted to it."""

    def __init__(self, client, before_task=lambda watched: None):
        self._client, self._before_task = client, before_task
        self.models, self.tasks, self.task_bytes = [], [], []

    def __getattr__(self, name):
        return getattr(self._client, name)

    def submit(self, function, *arguments, **options):
        is_model = function is pickle.loads
        if not is_model:
            self._before_task(self)
            self.task_bytes.append(len(pickle.dumps(arguments)))
        future = self._client.submit(function, *arguments, **options)
        (self.models if is_model else self.tasks).append(future)
        return future


class WatchedPool(ProcessPoolExecutor):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.task_bytes = []

    def submit(self, function, *arguments):
        self.task_bytes.append(len(pickle.dumps(arguments)))
        return super().submit(function, *arguments)
