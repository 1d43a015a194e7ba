"""What the problems in time share: the arguments of a run, its loop, and its checkpoints."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_cr.common.arguments import require_number
from dolfinx_cr.common.parallel import any_rank, global_sum
from dolfinx_cr.common.petsc import ConvergenceError
from dolfinx_cr.common.progress import Progress
from dolfinx_cr.problems import checkpoints
from dolfinx_cr.problems.checkpoints import Moment
from dolfinx_cr.solvers.evolution import Evolution
from dolfinx_cr.solvers.history import History
from dolfinx_cr.solvers.report import Report, SolveInfo
from dolfinx_cr.solvers.stepping import Stepper

#: Sums of the same data differ by less than this share, on whatever ranks.
SAME_DATA = 1e-12
#: Times that differ by less than this share do so by rounding.
SAME_TIME = 1e-13


class _Omitted(float):
    """A default that can be told from the same number given."""


#: The first time, unless the run goes on from a checkpoint.
ZERO: float = _Omitted(0.0)


@dataclass(frozen=True)
class Schedule:
    """The arguments of ``evolve`` that set the times."""

    end: float
    time: fem.Constant | None
    start: float
    step: float | None
    tolerance: float
    max_step: float | None

    def checked(self) -> "Schedule":
        """The same in plain numbers; raises if they make no run."""
        start, end = require_number(self.start, "start"), require_number(self.end, "end")
        tolerance, time = require_number(self.tolerance, "tolerance", above=0), self.time
        if end < start:
            raise ValueError(f"end must not lie before start, but {end:g} < {start:g}.")
        if not 1e-10 <= tolerance < 1:
            raise ValueError(f"tolerance must lie between 1e-10 and 1, not {tolerance:g}.")
        least = 1e3 * float(np.spacing(max(abs(start), abs(end))))
        step, max_step = (
            None if value is None else require_number(value, name, above=0)
            for value, name in [(self.step, "step"), (self.max_step, "max_step")]
        )
        if step and max_step:
            raise ValueError("max_step bounds chosen steps; give it or step, not both.")
        if min(step or np.inf, max_step or np.inf) < least:
            raise ValueError(
                f"Steps below {least:.1g} are lost in the rounding of the time; use longer ones."
            )
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise TypeError(
                "time must be the scalar fem.Constant that the data use; pass the first time "
                "as start."
            )
        return Schedule(end, time, start, step, tolerance, max_step)


class Observer:
    """Looks at each step of a run; this one sees nothing. A copy goes on independently."""

    def advice(self) -> str:
        """What else may be why steps fail, as a sentence to append."""
        return ""

    def check(self, *, was_hard: bool, is_last: bool) -> None:
        """Judge the step that was last shown. Collective."""


class EvolvingProblem[State](ABC):
    """A problem whose ``evolve`` yields states of this type.

    Attributes:
        info: Figures of the last solve, or of the present run so far.
    """

    info: SolveInfo
    _title: str
    _solvers: Evolution
    _moment: Moment | None = None
    _observer: Observer | None = None
    _is_loaded = False

    @abstractmethod
    def _solving(self, report: Report) -> AbstractContextManager[object]:
        """The setting of any solve."""

    @abstractmethod
    def _show(self, t: float, x: np.ndarray, *, is_solved: bool) -> State:
        """What to yield; ``is_solved`` tells whether the equations are posed for it."""

    @abstractmethod
    def _kind(self) -> str:
        """The name of the class in checkpoints."""

    def _new_observer(self) -> Observer:
        return Observer()

    def _report(self, progress: Progress) -> Report:
        report = Report(progress)
        self.info = report.info
        return report

    def _is_shown(self, x: np.ndarray) -> bool:
        """Whether this is the last state that was yielded or loaded, as far as a start matters."""
        solvers = self._solvers
        return self._moment is not None and not any_rank(
            solvers.unknowns.comm,
            solvers.with_rest_of(x - solvers.as_yielded(self._moment.shown), 0.0).any(),
        )

    def _start_of(self, schedule: Schedule) -> Schedule:
        """A checked one, which by default starts at the time of a checkpoint just loaded."""
        if schedule.start is ZERO and self._is_loaded:
            assert self._moment is not None
            schedule = replace(schedule, start=self._moment.history.times[0])
        schedule = schedule.checked()
        # A start that was computed anew, as k times a span, may miss the last time by rounding.
        last = self._moment.history.times[0] if self._moment else np.nan
        if abs(schedule.start - last) <= SAME_TIME * abs(last) and last <= schedule.end:
            schedule = replace(schedule, start=last)
        return schedule

    def _changed_state(self) -> np.ndarray | None:
        """The state from which the run would go on, if the user has changed the one shown."""
        return None

    def _fingerprint(self) -> np.ndarray:
        return global_sum(self._solvers.unknowns.comm, self._solvers.fingerprint())

    def _has_data_of(self, moment: Moment) -> bool:
        now, then = self._fingerprint(), moment.fingerprint
        return now.shape == then.shape and bool(np.all(abs(now - then) <= SAME_DATA * now[:, 1:]))

    def _begin(
        self, first: np.ndarray, schedule: Schedule, report: Report
    ) -> tuple[Stepper, Observer]:
        """Take up the last run if this one starts from its state, and with its data."""
        solvers, moment, t = self._solvers, self._moment, schedule.start
        stepper, observer = Stepper(solvers, schedule.time, report), None
        goes_on = moment is not None and moment.history.times[0] == t
        if moment is not None and goes_on:
            # The user passes no scalars.
            own = solvers.unknowns.num_owned
            first = np.append(first[:own], moment.shown[own:])
        if moment is not None and goes_on and self._is_shown(first):
            observer = copy.copy(self._observer)
            stepper.move_to(t)
            if self._has_data_of(moment) and len(moment.control.peak) == solvers.num_norms:
                if moment.kept is not solvers.lagged.kept:
                    solvers.lagged.expire()
                    # Without it the run only makes its first preconditioner elsewhere.
                    with suppress(ConvergenceError):
                        stepper.resume(moment.kept)
                return stepper.take_up(
                    moment.history, moment.control
                ), observer or self._new_observer()
        return stepper.start(
            t, first, min(schedule.end - t, schedule.step or np.inf)
        ), observer or self._new_observer()

    def _run(self, first: np.ndarray, schedule: Schedule) -> Iterator[State]:
        solvers, t, end, step = self._solvers, schedule.start, schedule.end, schedule.step
        if t == end:
            return
        with Progress(solvers.unknowns.comm, self._title) as progress:
            with self._solving(report := self._report(progress)):
                stepper, observer = self._begin(first, schedule, report)
            steps = (
                stepper.with_given_step(end, step)
                if step
                else stepper.with_chosen_steps(end, schedule.tolerance, schedule.max_step)
            )
            while t < end:
                progress.topic = f"t = {t:.6g} of {end:g}, "
                progress.show(f"step {report.info.time_steps + 1}")
                hard_before = stepper.hard_solves
                with self._solving(report):
                    try:
                        next(steps)
                    except ConvergenceError as error:
                        raise ConvergenceError(f"{error}{observer.advice()}") from None
                    history, control = copy.copy(stepper.history), replace(stepper.control)
                    t, x = history.times[0], solvers.conserve_mass(history.states[0], report)
                    state = self._show(t, x, is_solved=True)
                self._moment = Moment(x, history, control, self._fingerprint(), solvers.lagged.kept)
                self._observer, self._is_loaded, self.info = observer, False, report.info
                report.info.time_steps += 1
                report.info.method = "BDF with Anderson's method"
                with progress.hidden():
                    was_hard = bool(step) and stepper.hard_solves > hard_before
                    observer.check(was_hard=was_hard, is_last=t == end)
                    yield state

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Write the last step that ``evolve`` yielded, with all that the run needs to go on.

        An earlier checkpoint of this name stays whole until the new one is. Collective.

        Raises:
            FileExistsError: If something else has this name.
        """
        if self._moment is None:
            raise RuntimeError("There is no step to save yet; call this once evolve has yielded.")
        moment = self._moment
        if (x := self._changed_state()) is not None:
            # Without a fingerprint, the run starts afresh.
            history, control = History(moment.history.times[0], x), replace(moment.control, order=2)
            moment = Moment(x, history, control, np.zeros((0, 2)), None)
        checkpoints.save(Path(path), self._kind(), self._solvers.unknowns, moment)

    def load_checkpoint(self, path: str | os.PathLike[str]) -> State:
        """Read one, on any number of ranks, and return what ``evolve`` yielded then.

        The next ``evolve`` starts at the stored time by default, and from that state it goes on as
        if the run had not stopped. Collective.

        Raises:
            ValueError: If the file is damaged, or from another mesh, space or kind of problem.
        """
        moment = checkpoints.load(
            Path(path), self._kind(), self._solvers.unknowns, self._solvers.num_scalars
        )
        self._moment, self._observer, self._is_loaded = moment, None, True
        return self._show(moment.history.times[0], moment.shown, is_solved=False)
