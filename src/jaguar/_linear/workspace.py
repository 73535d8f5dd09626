"""What the solvers of one run in memory share: the loss, the matrix, the best point, and the proof."""

from abc import ABC, abstractmethod
from typing import ClassVar

from jaguar._base.status import Status
from jaguar._base.threads import Threads
from jaguar._base.typing import Floats, Poll, State
from jaguar._constraints.region import Region
from jaguar._engine.options import Options
from jaguar._linear.convergence.verdict import Verdict
from jaguar._linear.evaluator import MemoryEvaluator
from jaguar._linear.proof import ProofByLines
from jaguar._problem.objective import Objective
from jaguar._problem.work import LARGE, NARROW


class Workspace(Verdict):
    proof: ProofByLines
    evaluator: MemoryEvaluator

    def __init__(self, objective: Objective, region: Region, options: Options, threads: int = 1) -> None:
        self.objective = objective
        self.threads = Threads(threads if threads > 1 and objective.data.matrix.entries >= LARGE else 1)
        self.is_smooth = objective.penalty.is_smooth_on(region)
        evaluator = MemoryEvaluator(objective, self.threads, not self.is_smooth and region.coupled > NARROW)
        super().__init__(ProofByLines(evaluator, region), options)
        self.loss, self.products, self.shape = evaluator.loss, evaluator.products, evaluator.shape
        self.matrix, self.predictions = evaluator.matrix, evaluator.predictions


class Solver(ABC):
    """Takes a run forward in rounds. A round that raises an exception leaves a state that can go on."""

    name: ClassVar[str]  # in checkpoints
    # Whether another solver would now do better, and should go on from the best point.
    gives_way = False

    @abstractmethod
    def begin(self) -> None:
        """Starts at the workspace's best point. A restored solver does not."""

    @abstractmethod
    def take_round(self, number: int, poll: Poll) -> Status | None:
        """Offers its points and lines to the workspace, and says if the run ends."""

    @property
    def has_unseen_point(self) -> bool:
        """Whether `feasible_point` may be better than those offered, though its value is not known."""
        return False

    @abstractmethod
    def feasible_point(self) -> Floats: ...

    @property
    @abstractmethod
    def tau(self) -> float:
        """The shift of the predictions at which the loss was last read."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...
