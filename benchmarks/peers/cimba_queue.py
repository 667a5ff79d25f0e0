"""An M/M/1 queue in Cimba, which compiles its classes from their source."""

from collections.abc import Callable

import cimba
from cimba import inputs


class Queue(cimba.Model):
    gap: cimba.Input[float] = inputs.dist.exponential(mean=1.0)
    service: cimba.Input[float] = inputs.dist.exponential(mean=1.0)
    line: cimba.Container
    waiting: cimba.Output[float]

    @cimba.process
    def source(self):
        while True:
            cimba.hold(self.gap.next())
            self.line.put(1)

    @cimba.process
    def desk(self):
        while True:
            self.line.get(1)
            cimba.hold(self.service.next())

    @cimba.on_end
    def finish(self):
        self.waiting = self.line.mean_level()


def prepare(arrival_rate: float, horizon: float) -> Callable[[], float]:
    model = Queue()
    model.gap = inputs.dist.exponential(mean=1 / arrival_rate)
    experiment = cimba.Experiment(model, replications=1, window=cimba.Window(warmup=0, duration=horizon), seed=0)
    return lambda: float(experiment.run()[model].waiting.values.mean())


if __name__ == "__main__":
    print(f"={prepare(0.75, 1e7)() + 0.75}")  # The job in service is not in the line.
