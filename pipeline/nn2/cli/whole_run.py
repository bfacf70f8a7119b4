"""How far a whole run has come, from what each of its steps usually costs."""

from nn2.steps import versions


class WholeRun:
    """Steps that have nothing to do, as in a run that is resumed, count neither as done nor as left."""

    def __init__(self) -> None:
        self._costs = {step.label: step.cost for step in versions.ALL}
        self._steps = {label: [label] for label in self._costs}
        """The steps of each stage."""
        for flow in (versions.FIRST_LOOK, versions.SECOND_LOOK):
            self._steps[flow.label] = [label for label in flow.costs if label in self._costs]
        self._reached: dict[str, float] = {}
        """For each step that has begun, the share of it that is done."""
        self._label, self._began = "", 0.0

    def start(self, label: str, now: float) -> None:
        """Begin a stage. It may be no step, or one that has run before."""
        if not self._label:
            self._began = now
        if label == versions.FRAMES.label and len(self._reached) > 1:  # `nn2 validate` runs the pipeline many times
            self._reached, self._began = {}, now
        self._label = label
        self.reach(0.0)

    def reach(self, share: float) -> None:
        """So much of the present stage is done."""
        for label in self._steps.get(self._label, ()):
            self._reached[label] = max(self._reached.get(label, 0.0), share)

    @property
    def is_known(self) -> bool:
        return self._done > 0

    @property
    def share(self) -> float:
        return self._done / (self._done + self._left) if self.is_known else 0.0

    def left_s(self, now: float) -> float:
        """At the pace so far."""
        return (now - self._began) * self._left / self._done if self.is_known else 0.0

    @property
    def _done(self) -> float:
        return sum(self._costs[label] * share for label, share in self._reached.items())

    @property
    def _left(self) -> float:
        labels = list(self._costs)
        latest = max(map(labels.index, self._reached), default=0)
        unfinished = {*self._steps.get(self._label, ()), *labels[latest:]}
        return sum(self._costs[label] * (1 - self._reached.get(label, 0)) for label in unfinished)
